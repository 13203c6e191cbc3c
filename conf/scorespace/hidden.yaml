hidden:
  _target_: asrstruct.scorespace.features.layer_sums.LayerSums
  layer: hidden
  spread: 0.1
  parts: 3  # equal parts of a segment, each with its own weights
  duration_power: 1.0  # 0 for sums, 1 for means
