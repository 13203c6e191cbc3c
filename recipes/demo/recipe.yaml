defaults:
  - override /scorespace: [likelihood, phone_likelihood, bias, duration, derivatives]

name: demo

corpus:
  _target_: asrstruct.corpora.demo.prepare
  train_strings: 400
  dev_strings: 160
  test_strings: 80  # in each set
  seed: 0

grammar:
  kind: loop

acoustic:
  gmm:
    features: {normalize: mean_variance}
    model: {gaussians: 4, variance_floor: 0.5, smoothing: 20}
  hybrid:
    features: {normalize: mean_variance}
    width: 128
    epochs: 8

scorespace:
  derivatives: {variances_spread: 0.02, weights_spread: 0.03}

criterion:
  cml: {boost: 1.5}
  margin: {margin: 1.5}
