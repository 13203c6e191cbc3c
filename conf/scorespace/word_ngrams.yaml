word_ngrams:
  _target_: asrstruct.scorespace.features.word_ngrams.WordNgrams
  spread: 1.0
  order: 2  # up to 4; above 2, lattices are split by their word histories
  buckets: 65536  # weights, into which the n-grams are hashed
