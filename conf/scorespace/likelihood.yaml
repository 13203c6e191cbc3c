likelihood:
  _target_: asrstruct.scorespace.features.likelihood.Likelihood
  spread: 0.2
  unit_spread: 0.05
