posteriors:
  _target_: asrstruct.scorespace.features.layer_sums.LayerSums
  layer: posteriors
  spread: 0.05
  parts: 1  # equal parts of a segment, each with its own weights
  duration_power: 0.0  # 0 for sums, 1 for means
