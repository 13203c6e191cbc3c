# @package _global_
defaults:
  - override /criterion: margin

trainer:
  _target_: asrstruct.learning.passive_aggressive.PassiveAggressive
  aggressiveness: 0.1  # the longest step, as a multiple of the difference in features
  average: true  # test the mean of all the weights so far; otherwise the latest
  parts: 1  # epochs in a pass over the training set

training:
  batch_frames: 1  # so each step is on one utterance
