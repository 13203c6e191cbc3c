training_text:
  _target_: asrstruct.scorespace.features.training_text.TrainingText
  spread: 2.0
