# @package _global_
# What a run on any CTC model changes beside its acoustic keys.
space:
  # A reference that was forced into a lattice would teach a head to prefer the worst path.
  first_pass: {beam: 16.0, lattice_beam: 9.0, max_active: 3000, align_references: false}

cross_validation:
  below_words: 2000

training:
  batch_frames: 1000
  epochs: 2
  min_gain: 0.01

mixture:
  infinite_cml:
    l2: 3.0
    recentre: true
    scales: [0.0, 0.25, 0.5]
