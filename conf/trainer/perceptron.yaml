# @package _global_
defaults:
  - override /criterion: margin

trainer:
  _target_: asrstruct.learning.perceptron.Perceptron
  rate: 0.1  # in units of each weight's spread
  loss_augmented: false  # true raises each rival by the criterion's margin for each error
