statistics:
  _target_: asrstruct.scorespace.features.statistics.Statistics
  spread: 0.01  # for the sums of frames
  occupancy_spread: 0.02
  square_spread: 0.005
