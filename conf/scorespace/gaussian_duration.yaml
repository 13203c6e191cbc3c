gaussian_duration:
  _target_: asrstruct.scorespace.keshet.GaussianDuration
  spread: 0.2
