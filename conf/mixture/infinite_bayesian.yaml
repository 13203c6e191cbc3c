# Experts are sampled from their posterior.
defaults:
  - shared/settings@infinite_bayesian
  - _self_

infinite_bayesian:
  criterion: cml
  update: sample
  l2: 3.0
