duration_table:
  _target_: asrstruct.scorespace.features.duration_table.DurationTable
  spread: 0.2
  frames: 4  # in each bin
