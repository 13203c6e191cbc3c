defaults:
  - gmm

# Keys without a comment are those of hybrid.
memm:
  _target_: asrstruct.experiment.acoustic.hcrf_memm.MemmStage
  alignments: gmm
  features: {kind: mfcc, num_filters: 23, num_ceps: 13, deltas: 2, normalize: mean}
  append: null
  leak: 0.01  # the weight of each step between states that the HMMs lack
  scale: 0.3
  heads: null
  tested: true
  folds: 1
  network: moments  # log-linear in the spliced frames and their squares; or any of hybrid's
  network_options: {}
  width: 256
  layers: 1
  dilation: 1
  context: 4
  bottleneck: null
  dropout: 0.1
  epochs: 6
  realignments: 0
  batch_frames: 1500
  learning_rate: 0.003
  weight_decay: 0.05
  precision: 32-true
  parent_share: 0.0
  augmentation: {warp: 0.0, tempo: 0.0, tilt: 0.0, masked_filters: 0, masked_frames: 0}
  copies: {speeds: [], noise: null, snrs: [5, 20]}
