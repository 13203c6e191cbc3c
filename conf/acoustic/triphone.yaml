defaults:
  - gmm

# Keys without a comment are those of gmm.
triphone:
  _target_: asrstruct.experiment.acoustic.gmm.TriphoneStage
  features: {kind: mfcc, num_filters: 23, num_ceps: 13, deltas: 2, normalize: mean}
  scale: 0.1
  heads: null
  tested: true
  folds: 32
  letters: false  # a word's letters are its pronunciation, even if there is a lexicon
  clean: true  # train on the corpus's clean speech, if it has any, and not on its noisy speech
  model:
    gaussians: 8
    total_gaussians: null
    passes: 3
    beam: 160
    retry_beam: 1000
    min_frames: 20
    variance_floor: 0.01
    smoothing: 20
    states_per_phone: 3
    silence_states: 4
    tied_states: 2000  # the most leaves of the decision tree
    min_state_frames: 200  # the least data for a leaf
