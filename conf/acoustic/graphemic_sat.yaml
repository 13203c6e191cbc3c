defaults:
  - graphemic
  - tandem

# tandem and tandem_sat on the states of graphemic, with the same bottleneck network.
graphemic_tandem:
  _target_: asrstruct.experiment.acoustic.tandem.ProjectedStage
  alignments: graphemic
  features: ${acoustic.tandem.features}
  network: bottleneck
  projection: ${acoustic.tandem.projection}
  scale: 0.07
  heads: null
  tested: false
  folds: ${acoustic.tandem.folds}
  model: ${acoustic.tandem.model}

graphemic_sat:
  _target_: asrstruct.experiment.acoustic.sat_vts.SatStage
  start: graphemic_tandem
  rounds: 2
  first_pass_scale: 0.2
  iterations: 2
  transform: {full_frames: 1000, diagonal_frames: 20, prior_frames: 200, silence_weight: 0.1}
  scale: 0.07
  heads: null
  tested: true
