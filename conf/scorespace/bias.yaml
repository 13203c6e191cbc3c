bias:
  _target_: asrstruct.scorespace.features.bias.Bias
  spread: 1.0
  unit_spread: 0.5
  silence_spread: 0.05
