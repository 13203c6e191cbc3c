defaults:
  - override /acoustic: [tandem_mpe, hybrid_mpe]
  - override /criterion: [cml, margin]
  - override /space: lattice

name: noisy_an4

corpus:
  _target_: asrstruct.corpora.noisy_an4.prepare
  root: null  # holds an4/ and esc10/; null downloads the public copies
  lm: null  # an ARPA file; null estimates an n-gram model from the training text
  train_copies: 1  # of each utterance, each in another condition
  dev_copies: 2
  dev_speakers: 12
  seed: 0

combine: false

grammar:
  kind: ngram
  order: 4

space:
  first_pass: {beam: 14.0, lattice_beam: 9.0}

acoustic:
  gmm:
    tested: false
    model: {gaussians: 4, variance_floor: 0.01, smoothing: 20}
