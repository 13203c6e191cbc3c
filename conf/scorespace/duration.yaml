duration:
  _target_: asrstruct.scorespace.features.duration.Duration
  spread: 0.5
  unit_spread: 0.3
