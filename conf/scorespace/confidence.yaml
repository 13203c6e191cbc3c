confidence:
  _target_: asrstruct.scorespace.features.keshet.Confidence
  spread: 0.03
  unit_spread: 0.0
