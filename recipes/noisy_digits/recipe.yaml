defaults:
  - override /scorespace: [likelihood, phone_likelihood, bias, duration, derivatives]
  - override /acoustic: [hybrid, vts]
  - override /mixture: [infinite_bayesian, infinite_cml, infinite_margin]

name: noisy_digits

combine: false
combinations: [[gmm, hybrid]]

corpus:
  _target_: asrstruct.corpora.noisy_digits.prepare
  root: null  # holds fsdd/ and esc10/; null downloads the public copies
  train_strings: 2400
  dev_strings: 900
  test_strings: 75  # in each condition
  seed: 0

grammar:
  kind: loop

acoustic:
  gmm:
    features: {normalize: mean_variance}
    model: {gaussians: 8, variance_floor: 0.5, smoothing: 20}
  hybrid:
    features: {normalize: mean_variance}
    epochs: 6
  clean:
    model: {min_word_count: 1}
  vts:
    heads: [cml]

scorespace:
  derivatives: {variances_spread: 0.02, weights_spread: 0.03}

mixture:
  infinite_bayesian: &published  # the 2015 report's method
    {models: [gmm], significance: 1.0, shared_l2: null, scales: [1.0], average: posteriors}
  infinite_cml: {<<: *published, models: [gmm, vts]}
  infinite_margin: *published

criterion:
  cml: {boost: 1.5}
  margin: {margin: 4.0}
