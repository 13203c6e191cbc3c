margin:
  _target_: asrstruct.criteria.margin.Margin
  margin: 4.0  # for each word error
