defaults:
  - tandem

# The keys are those of gmm_mpe.
tandem_mpe:
  _target_: asrstruct.experiment.acoustic.sequence.GmmSequenceStage
  start: tandem
  criterion: {_target_: asrstruct.criteria.mbr.Mbr, cost: exact_phones, boost: 0.5, temperature: 2.0}
  epochs: 2
  batch_frames: 4000
  learning_rate: 0.04
  folds: 3
  means_spread: 1.5
  variances_spread: 0.7
  scale: ${acoustic.tandem.scale}
  heads: null
  tested: true
