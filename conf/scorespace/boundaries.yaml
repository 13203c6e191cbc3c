boundaries:
  _target_: asrstruct.scorespace.keshet.Boundaries
  spread: 0.5
