gaussian_duration:
  _target_: asrstruct.scorespace.features.keshet.GaussianDuration
  spread: 0.2
