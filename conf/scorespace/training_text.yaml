training_text:
  _target_: asrstruct.scorespace.training_text.TrainingText
  spread: 2.0
