# Experts are trained by conditional maximum likelihood.
defaults:
  - shared/settings@infinite_cml
  - _self_

infinite_cml:
  criterion: cml
  l2: 0.3
