defaults:
  - gmm

# The keys are those of gmm_mpe.
gmm_mmi:
  _target_: asrstruct.experiment.acoustic.sequence.GmmSequenceStage
  start: gmm
  criterion: {_target_: asrstruct.criteria.cml.Cml, boost: 2.0, outlier_loss: 5.0}
  epochs: 2
  batch_frames: 4000
  learning_rate: 0.04
  folds: 3
  means_spread: 1.5
  variances_spread: 0.7
  scale: ${acoustic.gmm.scale}
  heads: null
  tested: true
