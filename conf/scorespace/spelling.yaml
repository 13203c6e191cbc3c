spelling:  # a new word's length and ends, and a word's rarity beside its neighbours
  _target_: asrstruct.scorespace.features.spelling.Spelling
  spread: 1.5
