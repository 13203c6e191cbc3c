defaults:
  - override /acoustic: [hybrid, tdnnf]
  - override /scorespace: [likelihood, all_likelihoods, bias, duration]
  - override /space: lattice

name: timit

corpus:
  _target_: asrstruct.corpora.timit.prepare
  root: null  # any folder above TRAIN/ and TEST/
  seed: 0  # chooses development speakers, in a copy that lacks the usual ones

combinations: [[gmm, hybrid]]

space:
  first_pass: {beam: 12.0, lattice_beam: 5.0}

acoustic:
  gmm:
    folds: 16
    model: {gaussians: 32, passes: 2, min_word_count: null, variance_floor: 0.01, smoothing: 20}
  hybrid:
    features: {kind: fbank, num_filters: 40}
    width: 512
    layers: 4
    dilation: 2
    epochs: 20
    realignments: 1
    learning_rate: 0.003
    parent_share: 0.0
    augmentation: {warp: 0.1}
  tdnnf:  # as in librispeech, scaled to these hours
    width: 416
    rank: 64
    layers: 9
    output_rank: 160
    epochs: 24

criterion:
  cml: {boost: 1.0, outlier_loss: null}
  margin: {margin: 1.0, outlier_loss: null}
