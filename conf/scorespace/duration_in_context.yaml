duration_in_context:
  _target_: asrstruct.scorespace.features.duration_in_context.DurationInContext
  spread: 0.3
  unit_spread: 0.2  # of each word's weights on the pauses beside it
