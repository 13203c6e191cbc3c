defaults:
  - hybrid

hybrid_mpe:
  _target_: asrstruct.experiment.acoustic.sequence.NetworkSequenceStage
  start: hybrid
  criterion: {_target_: asrstruct.criteria.mbr.Mbr, cost: exact_phones, boost: 0.0, temperature: 1.0}
  epochs: 2
  batch_frames: 4000
  learning_rate: 1e-4
  scale: ${acoustic.hybrid.scale}
  heads: null
  tested: true
