pronunciations:
  _target_: asrstruct.scorespace.pronunciations.Pronunciations
  spread: 1.0
