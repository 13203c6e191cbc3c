defaults:
  - gmm

hybrid:
  _target_: asrstruct.experiment.hybrid_stage.HybridStage
  alignments: gmm  # the stage whose alignments and states it starts from
  features: {kind: mfcc, num_filters: 23, num_ceps: 13, deltas: 2, normalize: mean}
  scale: 0.2  # on log-likelihoods; the LM weight and the penalty are tuned against it
  folds: 3  # one network is trained without each fold; recognition averages them
  width: 256
  layers: 1
  dropout: 0.2
  epochs: 10
  batch_frames: 1500
  learning_rate: 0.006
  weight_decay: 0.05
  parent_share: 0.4  # of each word state's target, given to the phone state that rare words use
  augmentation:
    warp: 0.0  # the most that the filter axis is stretched or squeezed
    tempo: 0.15  # the same for time
    tilt: 0.0  # the size of random channel responses, in deviations of the features
    masked_filters: 0  # the widest of two bands that are blanked
    masked_frames: 0  # the longest of the stretches that are blanked, two a second
