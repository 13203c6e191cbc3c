defaults:
  - override /acoustic: [triphone, tandem_sat, hybrid, graphemic_sat, tdnnf]
  - override /criterion: mbr
  - override /space: lattice

name: hub4

corpus:
  _target_: asrstruct.corpora.hub4.prepare
  root: null  # any folder above the LDC releases
  years: null  # of the training shows, such as [1996]; null is both
  train_hours: null  # whole shows are drawn until there is this much; null is all
  segments: automatic  # of the test shows; or given, by their PEM and SEG files
  text: null  # files or folders of further text for the language model
  text_words: 59000  # its commonest words that the lexicon lists join the vocabulary
  lexicon: null  # null is CMUdict
  lm: null  # an ARPA file, in place of the one that is estimated
  seed: 0  # draws the shows

combine: false
combinations: [[tandem_sat, hybrid]]
votes: [[tandem, hybrid], [tandem_sat, hybrid], [tandem_sat, graphemic_sat]]

grammar:
  kind: ngram
  order: 4
  first_pass_order: 2
  lexicon_weight: 1.0

space:
  first_pass: {beam: 15.0, lattice_beam: 8.0}

acoustic:
  gmm: {tested: false}
  triphone:
    features: {kind: plp}
    heads: []
    folds: 4
    model: {gaussians: 24, total_gaussians: 96000, passes: 2, tied_states: 6000}
  graphemic:
    features: {kind: plp}
    tested: false
    folds: 4
    model: ${acoustic.triphone.model}
  bottleneck: &network
    alignments: triphone
    width: 1000
    epochs: 8
    batch_frames: 8192
    learning_rate: 0.001
  tandem:
    heads: []
    folds: 4
    model: {gaussians: 16}
  hybrid:
    <<: *network
    features: {kind: fbank, num_filters: 40, deltas: 1}
    network: feed_forward
    layers: 5
    dropout: 0.1
  graphemic_sat: {heads: []}
  tdnnf:  # as in librispeech, scaled to these hours
    alignments: triphone
    tied_phones: 1450
    folds: 28
    width: 1216
    rank: 160
    layers: 15
    output_rank: 256
    epochs: 8

criterion:
  mbr: {cost: exact_phones, boost: 0.5}

training: {epochs: 2}
