defaults:
  - hybrid

hybrid_mmi:
  _target_: asrstruct.experiment.acoustic.sequence.NetworkSequenceStage
  start: hybrid
  criterion: {_target_: asrstruct.criteria.cml.Cml, boost: 2.0, outlier_loss: 5.0}
  epochs: 2
  batch_frames: 4000
  learning_rate: 1e-4
  scale: ${acoustic.hybrid.scale}
  heads: null
  tested: true
