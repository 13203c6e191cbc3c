# Set these under the system's name, as in system.keshet.trainer.average=false.
defaults:
  - /scorespace@scorespace: [boundaries, confidence, gaussian_duration, speaking_rate, word_ngrams, bias]
  - _self_

_target_: asrstruct.experiment.systems.own_head.OwnHead
models: [hybrid]  # whose frames it classifies; null is all that are tested
second_order: true  # search all segmentations into phones; false takes the run's space
criterion: {_target_: asrstruct.criteria.margin.Margin, margin: 3.0}
trainer:
  _target_: asrstruct.learning.passive_aggressive.PassiveAggressive
  aggressiveness: 0.1
  average: true
  parts: 2
training: {epochs: 3, batch_frames: 1, min_gain: 0.0}  # in place of the run's
