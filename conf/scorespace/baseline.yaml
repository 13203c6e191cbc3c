baseline:
  _target_: asrstruct.scorespace.baseline.Baseline
  spread: 0.3
  unit_spread: 0.1
