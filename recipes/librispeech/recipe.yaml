defaults:
  - override /acoustic: [gmm, triphone, lda, sat, tdnnf]
  - override /scorespace: [likelihood, bias, neural_lm]
  - override /criterion: mbr
  - override /space: lattice

name: librispeech

# With neither root nor train, Mini LibriSpeech is downloaded with its lexicon and a trigram.
corpus:
  _target_: asrstruct.corpora.librispeech.prepare
  root: null  # a tree as OpenSLR publishes it, with any of its parts
  train: null  # in place of root, these three are as in the custom recipe
  test: null
  dev: null
  lexicon: null  # null is the tree's librispeech-lexicon.txt, or else CMUdict
  lm: null  # an ARPA file; null is the tree's, or else one that is estimated
  text: null  # files or folders of further text, a sentence on each line
  text_words: 60000  # without lm, its commonest words that the lexicon lists join the vocabulary
  train_hours: null  # a subset of the training speech, from many speakers; null is all
  dev_hours: null  # likewise
  sample_rate: null
  allow_pipes: false
  audio_root: null
  columns: null
  time_unit: null
  first_channel: null
  tier: null
  dev_fraction: 0.15  # held out of training, if there is no other development data
  seed: 0  # chooses the held-out speakers and the subsets

combine: false
combinations: [[sat, tdnnf]]
votes: [[sat, tdnnf]]

grammar:
  kind: ngram
  order: 3
  lexicon_weight: 1.0

space:
  first_pass: {beam: 15.0, lattice_beam: 8.0}

acoustic:
  gmm:
    tested: false
    folds: 1
    model: {min_word_count: null, variance_floor: 0.01, smoothing: 20, passes: 1}
  triphone:
    tested: false
    folds: 1
    model: {gaussians: 8, total_gaussians: 8000, passes: 2, tied_states: 2000}
  lda:
    alignments: triphone
    tested: false
    folds: 5
    tied_states: 2500
    min_state_frames: 150
    model: {gaussians: 24, total_gaussians: 18000, passes: 3, smoothing: 4}
  sat: {start: lda, rounds: 3, iterations: 4, first_pass_scale: 0.5, scale: 0.08, heads: []}
  tdnnf: {alignments: sat, append: sat}

training: {batch_frames: 1500}
