defaults:
  - gmm

# Triphones of letters. The keys are those of triphone.
graphemic:
  _target_: asrstruct.experiment.acoustic.gmm.TriphoneStage
  features: {kind: mfcc, num_filters: 23, num_ceps: 13, deltas: 2, normalize: mean}
  scale: 0.1
  heads: null
  tested: true
  folds: 32
  letters: true
  clean: true
  model: {gaussians: 8, passes: 3, min_frames: 20, variance_floor: 0.01, smoothing: 20,
          states_per_phone: 3, silence_states: 4, tied_states: 2000, min_state_frames: 200,
          total_gaussians: null, beam: 160, retry_beam: 1000}
