defaults:
  - gmm

gmm_mpe:
  _target_: asrstruct.experiment.acoustic.sequence.GmmSequenceStage
  start: gmm
  criterion: {_target_: asrstruct.criteria.mbr.Mbr, cost: exact_phones, boost: 0.5, temperature: 2.0}
  epochs: 2
  batch_frames: 4000
  learning_rate: 0.04  # the peak step of Adam, in spreads
  folds: 3  # one change is learned without each fold; recognition takes their mean
  means_spread: 1.5  # of the prior on a change of mean, in deviations of its Gaussian
  variances_spread: 0.7  # and on a change of log-variance
  scale: ${acoustic.gmm.scale}
  heads: null
  tested: true
