defaults:
  - gmm

# Keys without a comment are those of gmm_mpe.
hcrf:
  _target_: asrstruct.experiment.acoustic.hcrf_memm.HcrfStage
  start: gmm
  criterion: {_target_: asrstruct.criteria.cml.Cml, boost: 2.0}  # or Margin, or Mbr
  epochs: 2
  batch_frames: 4000
  learning_rate: 0.04
  folds: 3
  bias_spread: 2.0  # of the prior on a component's weight on the one
  means_spread: 1.5  # and on its frame, and on the squares, in its Gaussian's own units
  variances_spread: 0.5
  scale: ${acoustic.gmm.scale}
  heads: null
  tested: true
