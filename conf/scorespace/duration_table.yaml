duration_table:
  _target_: asrstruct.scorespace.duration_table.DurationTable
  spread: 0.2
  frames: 4  # in each bin
