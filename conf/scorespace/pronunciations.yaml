pronunciations:
  _target_: asrstruct.scorespace.features.pronunciations.Pronunciations
  spread: 1.0
