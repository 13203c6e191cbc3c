name: noisy_digits

corpus:
  _target_: asrstruct.corpora.noisy_digits.prepare
  root: null  # holds fsdd/ and esc10/; null downloads the public copies
  train_strings: 2400
  dev_strings: 900
  test_strings: 75  # in each condition
  seed: 0

grammar:
  kind: loop
