defaults:
  - tandem

# The keys are those of sat.
tandem_sat:
  _target_: asrstruct.experiment.acoustic.sat_vts.SatStage
  start: tandem
  rounds: 2
  first_pass_scale: 0.2
  iterations: 2
  transform: {full_frames: 1000, diagonal_frames: 20, prior_frames: 200, silence_weight: 0.1}
  scale: 0.07
  heads: null
  tested: true
