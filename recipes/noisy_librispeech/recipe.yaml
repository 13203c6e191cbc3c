defaults:
  - override /acoustic: [triphone, tandem_mpe, hybrid_mpe]
  - override /scorespace: [likelihood, bias, duration, duration_in_context]
  - override /criterion: [cml, margin]
  - override /mixture: [infinite_cml]
  - override /space: lattice

name: noisy_librispeech

# With neither root nor train, Mini LibriSpeech is downloaded with its lexicon and a trigram.
corpus:
  _target_: asrstruct.corpora.noisy_librispeech.prepare
  root: null  # a tree as OpenSLR publishes it, or a folder with train/, dev/ and test/
  noise: null  # ESC-10; null is esc10/ in or beside the speech's folder, or else the public copy
  train: null  # in place of root; these six keys are as in the librispeech recipe
  dev: null
  test: null
  lexicon: null
  lm: null
  text: null
  train_hours: null  # a subset of the clean speech; null is all
  dev_hours: null
  test_hours: 0.15  # in each of the 14 conditions
  train_copies: 1  # of each utterance, each in another condition
  dev_copies: 2
  seed: 0

combine: false
combinations: [[tandem_mpe, hybrid_mpe]]

grammar:
  kind: ngram
  order: 3
  lexicon_weight: 1.0

space:
  first_pass: {beam: 12.0, lattice_beam: 6.0, max_active: 2000}
  pruning: {beam: 10.0, starts_per_frame: 3.0}

acoustic:
  gmm:
    tested: false
    folds: 1
    model: {min_word_count: null, variance_floor: 0.01, smoothing: 20, passes: 1}
  triphone:
    tested: false
    folds: 1
    model: {gaussians: 8, total_gaussians: 6000, passes: 2, tied_states: 1500}
  bottleneck: {alignments: triphone, width: 320, epochs: 8}
  hybrid: {alignments: triphone, width: 320, layers: 3, dilation: 3, epochs: 8, dropout: 0.1}
  tandem:
    folds: 5
    model: {gaussians: 4}
  tandem_mpe:
    batch_frames: ${training.batch_frames}  # so that it shares its lattices with the heads
    means_spread: 0.3  # a large vocabulary needs a narrow prior
    variances_spread: 0.14
  hybrid_mpe:
    batch_frames: ${training.batch_frames}
  tdnnf:  # for acoustic=tdnnf
    alignments: triphone
    tied_phones: 300
    folds: 3
    width: 320
    rank: 48
    layers: 8
    output_rank: 128
    epochs: 14
    copies: {speeds: []}

criterion:
  mbr: {boost: 0.0, temperature: 0.5}

training: {batch_frames: 1500, epochs: 3, min_gain: 0.01}

mixture:
  infinite_cml:
    models: [hybrid_mpe, tandem_mpe+hybrid_mpe]
    gate: {noise: 3, scores: 2, hidden: 2}
    lists: {size: 16}
