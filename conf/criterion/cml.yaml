cml:
  _target_: asrstruct.criteria.cml.Cml
  boost: 3.0  # added to a competitor's score for each word error; 0 is plain CML
  reference: sum  # over the reference's segmentations, or max
