# @package _global_
# Classification: the corpus gives the segments, and a unigram is the classes' prior.
defaults:
  - lattice@space
  - _self_

out: runs/${name}-segments

space:
  _target_: asrstruct.system.searchers.FirstPassLattices
  segments:
    min_frames: 3  # shorter segments are widened to this, so that an HMM fits them
  first_pass:
    align_references: false

grammar:
  kind: ngram
  order: 1
