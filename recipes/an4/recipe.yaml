defaults:
  - override /acoustic: [hybrid, sat, tdnnf]
  - override /space: lattice

name: an4

corpus:
  _target_: asrstruct.corpora.an4.prepare
  root: null  # an AN4 tree; null downloads the public copy
  lm: null  # an ARPA file; null estimates an n-gram model from the training text
  dev_speakers: 12  # used only without cross-validation
  seed: 0  # chooses the development speakers

combinations: [[gmm, hybrid], [gmm, hybrid, sat]]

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
  hybrid:
    features: {normalize: level}
  sat: {start: gmm}
  tdnnf:  # small, since cross-validation trains a network for each fold
    alignments: sat
    append: sat
    features: {normalize: level}
    tied_phones: 150
    min_phone_count: 30
    folds: 3
    width: 256
    rank: 48
    layers: 5
    output_rank: 96
    epochs: 16
    batch_chunks: 16
    trigram_states: 200
