new_words:  # a word outside the vocabulary, and its length
  _target_: asrstruct.scorespace.features.new_words.NewWords
  spread: 1.0
