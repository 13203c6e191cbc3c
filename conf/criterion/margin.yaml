margin:
  _target_: asrstruct.criteria.margin.Margin
  margin: 3.0  # for each word error
  outlier_loss: 5.0  # an utterance's loss grows only logarithmically beyond this; null for no limit
  cost: anchor  # or exact_words, exact_phones, overlap, frame
  marking_budget: 100_000_000  # of exact costs, for an utterance; beyond it, anchor stands in
