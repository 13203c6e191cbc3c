# @package _global_
# The structured SVM.
defaults:
  - override /criterion: margin

trainer:
  _target_: asrstruct.learning.cutting_plane.CuttingPlane
  passes: 20  # at most, over the training set in an epoch
  tolerance: 0.01  # an epoch ends when the duality gap is this share of the objective
  cache: 10  # constraints kept for each batch
