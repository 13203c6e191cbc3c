defaults:
  - gmm

# The model that is compensated. The keys are those of gmm.
clean:
  _target_: asrstruct.experiment.acoustic.gmm.GmmStage
  features: {kind: mfcc, num_filters: 23, num_ceps: 13, deltas: 2, normalize: level}
  scale: 0.1
  heads: null
  tested: false
  folds: 32
  model: {gaussians: 8, passes: 3, min_frames: 20, variance_floor: 0.2, smoothing: 20,
          states_per_phone: 3, silence_states: 4, min_word_count: 15, word_states: null,
          frames_per_state: 3.0}

vts:
  _target_: asrstruct.experiment.acoustic.sat_vts.VtsStage
  start: clean  # or triphone, with its normalize set to level
  components: 2  # Gaussians in an utterance's noise
  phase: 1.0  # 0 adds the powers of speech and noise, and 1 their magnitudes
  first_pass_scale: 0.3  # on log-likelihoods, against the state bigram
  iterations: 3  # of the first pass and the noise's estimate
  scale: 0.1
  heads: null
  tested: true
