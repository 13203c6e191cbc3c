defaults:
  - override /acoustic: gmm
  - override /criterion: []
  - override /system: pairs
  - override /space: lattice

name: an4_pairs

corpus:
  _target_: asrstruct.corpora.an4.prepare
  root: null  # an AN4 tree; null downloads the public copy
  lm: null  # an ARPA file; null estimates an n-gram model from the training text
  dev_speakers: 12  # used only without cross-validation
  seed: 0

grammar:
  kind: ngram
  order: 7

cross_validation:
  below_words: 2000

space:
  first_pass: {beam: 16.0, lattice_beam: 10.0}

acoustic:
  gmm:
    model: {gaussians: 16, variance_floor: 0.01, smoothing: 20}
