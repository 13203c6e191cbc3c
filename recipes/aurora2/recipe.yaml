defaults:
  - override /scorespace: [likelihood, all_likelihoods, bias]
  - override /acoustic: vts
  - override /criterion: [cml, margin]
  - override /mixture: [infinite_bayesian, infinite_cml, infinite_margin]

name: aurora2

corpus:
  _target_: asrstruct.corpora.aurora2.prepare
  root: null  # any folder above speechdata/
  head_snrs: [20, 15, 10]  # of the multi-condition speech that heads learn from; null is all
  dev_fraction: 0.1  # of the training speakers
  seed: 0  # chooses them

grammar:
  kind: loop

acoustic:
  gmm:
    heads: []
    model: {gaussians: 3, silence_states: 6, min_word_count: 1, word_states: 16, smoothing: 20}
  clean:
    model: ${acoustic.gmm.model}

criterion:
  cml: {boost: 1.5}
  margin: {margin: 4.0}
