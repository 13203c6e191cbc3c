mbr:
  _target_: asrstruct.criteria.mbr.Mbr
  boost: 1.0  # added to a path's score for each word error
  temperature: 2.0
  cost: anchor  # or exact_words, exact_phones, overlap, frame
  marking_budget: 100_000_000  # of exact costs, for an utterance; beyond it, anchor stands in
