defaults:
  - gmm

# The keys are those of hybrid. The 2015 report, cited in docs/methods.md, has width 1000.
bottleneck:
  _target_: asrstruct.experiment.acoustic.hybrid.HybridStage
  alignments: gmm
  features: {kind: plp, num_filters: 23, num_ceps: 13, deltas: 2, normalize: mean}
  append: null
  scale: 0.2
  heads: null
  tested: false
  folds: 3
  network: feed_forward
  network_options: {}
  width: 256
  layers: 4
  dilation: 1
  context: 4
  bottleneck: 26
  dropout: 0.1
  epochs: 6
  realignments: 0
  batch_frames: 1500
  learning_rate: 0.004
  weight_decay: 0.05
  precision: 32-true
  parent_share: 0.2
  augmentation: {warp: 0.0, tempo: 0.15, tilt: 0.0, masked_filters: 0, masked_frames: 0}
  copies: {speeds: [], noise: null, snrs: [5, 20]}

# The keys are those of lda.
tandem:
  _target_: asrstruct.experiment.acoustic.tandem.ProjectedStage
  alignments: ${acoustic.bottleneck.alignments}
  features: {kind: plp, num_filters: 23, num_ceps: 13, deltas: 2, normalize: mean}
  network: bottleneck
  projection: {context: 0, size: null, semi_tied: true}
  tied_states: null
  min_state_frames: 200
  scale: 0.07
  heads: null
  tested: true
  folds: 32
  model: {gaussians: 4, passes: 2, min_frames: 30, variance_floor: 0.01, smoothing: 20,
          total_gaussians: null, beam: 160, retry_beam: 1000}
