defaults:
  - gmm

hybrid:
  _target_: asrstruct.experiment.acoustic.hybrid.HybridStage
  alignments: gmm  # the stage whose alignments and states it starts from
  features: {kind: mfcc, num_filters: 23, num_ceps: 13, deltas: 2, normalize: mean}
  append: null  # a stage whose features the network also reads, such as sat
  scale: 0.2  # on log-likelihoods; the LM weight and the penalty are tuned against it
  heads: null  # the criteria that train heads on this model; null is all of the run's
  tested: true  # false if it only serves later stages
  folds: 3  # one network is trained without each fold; recognition averages them
  network: tdnn  # or feed_forward, moments, or your own package.Class
  network_options: {}  # the arguments of your own class
  width: 256
  layers: 1
  dilation: 1  # layer n of a tdnn joins steps that are n apart, up to this
  context: 4  # the frames on either side that feed_forward reads
  bottleneck: null  # the size of a linear layer before the output
  dropout: 0.2
  epochs: 10
  realignments: 0  # times that each network aligns its training data anew, at even intervals
  batch_frames: 1500
  learning_rate: 0.006
  weight_decay: 0.05
  precision: 32-true  # or bf16-mixed, 16-mixed
  parent_share: 0.4  # of each state's target, given to the phone state that it was split from
  augmentation:  # drawn anew for each batch
    warp: 0.0  # the most that the filter axis is stretched or squeezed
    tempo: 0.15  # the same for time
    tilt: 0.0  # the size of random channel responses, in deviations of the features
    masked_filters: 0  # SpecAugment: the widest of two bands that are blanked
    masked_frames: 0  # and the longest of the stretches that are blanked, two a second
  copies:  # of the training audio; each batch comes from one of them, or from the original
    speeds: []  # such as [0.9, 1.1]
    noise: null  # a folder of recordings, which adds a noisy copy at each speed
    snrs: [5, 20]  # the range of their signal-to-noise ratios, in decibels
