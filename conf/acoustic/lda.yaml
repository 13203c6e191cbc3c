defaults:
  - gmm

# Keys without a comment are those of gmm.
lda:
  _target_: asrstruct.experiment.acoustic.tandem.ProjectedStage
  alignments: gmm  # the stage whose alignments and states it starts from
  features: {kind: mfcc, num_filters: 23, num_ceps: 13, deltas: 0, normalize: mean}
  network: null  # a stage whose bottleneck is appended to the features
  projection:  # or null
    context: 4  # the frames that are spliced on at either side
    size: 40  # what LDA keeps of them; null for no LDA
    semi_tied: true  # then rotate the features to suit diagonal Gaussians
  tied_states: null  # the leaves of a new tree, grown on these features; null keeps the states
  min_state_frames: 200  # the least data for a leaf of that tree
  scale: 0.1
  heads: null
  tested: true
  folds: 32
  model:
    gaussians: 8
    total_gaussians: null
    passes: 2
    beam: 160
    retry_beam: 1000
    min_frames: 20
    variance_floor: 0.01
    smoothing: 20
