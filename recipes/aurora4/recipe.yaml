defaults:
  - override /acoustic: [triphone, tandem_mpe, hybrid_mpe, vts, tdnnf]
  - override /criterion: [cml, margin]
  - override /mixture: [infinite_bayesian, infinite_cml, infinite_margin]
  - override /space: lattice

name: aurora4

corpus:
  _target_: asrstruct.corpora.aurora4.prepare
  root: null  # any folder above lists/ and the audio
  wsj: null  # WSJ0, for the transcripts and the bigram, if it is not under root
  lexicon: null  # null is CMUdict
  lm: null  # null is WSJ0's bcb05cnp.z
  test_size: 330  # or 166, in each condition
  dev_size: 100  # in each condition, of 330
  seed: 0  # chooses development speakers, in a copy with no development lists

combine: false

grammar: {lexicon_weight: 1.0}

space:
  first_pass: {beam: 15.0, lattice_beam: 8.0}

acoustic:
  gmm: {tested: false}
  triphone:
    clean: false
    heads: []
    folds: 8
    model: {gaussians: 24, total_gaussians: 50240, passes: 2, tied_states: 3140}
  bottleneck: &network
    alignments: triphone
    width: 1000
    epochs: 12
    batch_frames: 4096
    learning_rate: 0.001
  tandem:
    folds: 8
    model: {gaussians: 16}
  tandem_mpe: {means_spread: 0.3, variances_spread: 0.14}  # as in noisy_librispeech
  hybrid:
    <<: *network
    features: {kind: fbank, num_filters: 24}
    network: feed_forward
    layers: 5
    context: 5
    dropout: 0.1
  clean:
    tested: false
  clean_triphone:
    _target_: asrstruct.experiment.acoustic.gmm.TriphoneStage
    features: {kind: mfcc, num_filters: 23, num_ceps: 13, deltas: 2, normalize: level}
    scale: 0.1
    tested: false
    folds: 8
    letters: false
    model: ${acoustic.triphone.model}
  vts: {start: clean_triphone, iterations: 4, components: 1}
  tdnnf:  # as in librispeech, scaled to these hours
    alignments: triphone
    tied_phones: 850
    folds: 10
    width: 736
    rank: 112
    layers: 12
    output_rank: 256
    epochs: 14

mixture:
  infinite_bayesian: {models: [vts]}
  infinite_cml: {models: [vts]}
  infinite_margin: {models: [vts]}
