defaults:
  - gmm

sat:
  _target_: asrstruct.experiment.acoustic.sat_vts.SatStage
  start: gmm  # or triphone, graphemic, lda, tandem
  rounds: 2  # of transforms and then Baum-Welch; 0 adapts at test time alone
  first_pass_scale: 0.3  # on log-likelihoods, against the state bigram
  iterations: 2  # of the first pass and the transform, for a new speaker
  transform:
    full_frames: 500  # with less speech, it blends the training speakers' or is diagonal
    diagonal_frames: 20  # with less, there is none
    prior_frames: 100  # the pull towards the identity
    silence_weight: 0.1
  scale: 0.1
  heads: null
  tested: true
