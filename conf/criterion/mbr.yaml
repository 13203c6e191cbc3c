mbr:
  _target_: asrstruct.criteria.mbr.Mbr
  boost: 1.0  # added to a path's score for each word error
  temperature: 2.0
