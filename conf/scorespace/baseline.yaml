baseline:
  _target_: asrstruct.scorespace.features.baseline.Baseline
  spread: 0.3
  unit_spread: 0.1
