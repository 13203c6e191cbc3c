margin:
  _target_: asrstruct.criteria.margin.Margin
  margin: 3.0  # for each word error
  outlier_loss: 5.0  # an utterance's loss grows only logarithmically beyond this; null for no limit
