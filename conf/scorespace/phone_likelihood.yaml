phone_likelihood:
  _target_: asrstruct.scorespace.features.phone_likelihood.PhoneLikelihood
  spread: 0.3
  unit_spread: 0.15
