cml:
  _target_: asrstruct.criteria.cml.Cml
  boost: 3.0  # added to a competitor's score for each word error; 0 is plain CML
  reference: sum  # over the reference's segmentations, or max
  outlier_loss: 5.0  # an utterance's loss grows only logarithmically beyond this; null for no limit
  cost: anchor  # or exact_words, exact_phones, overlap, frame
  marking_budget: 100_000_000  # of exact costs, for an utterance; beyond it, anchor stands in
