boundaries:
  _target_: asrstruct.scorespace.features.keshet.Boundaries
  spread: 0.5
