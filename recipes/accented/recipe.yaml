defaults:
  - override /acoustic: pretrained

name: accented

# With neither root nor train, speechocean762 is downloaded.
corpus:
  _target_: asrstruct.corpora.accented.prepare
  root: null  # the unpacked archive, or any folder with train/, test/ and perhaps dev/
  train: null  # in place of root, these three are as in the custom recipe, and so are the rest
  dev: null
  test: null
  lm: null
  lexicon: null
  text: null
  text_words: 60000
  sample_rate: null
  allow_pipes: false
  audio_root: null
  columns: null
  time_unit: null
  first_channel: null
  tier: null
  train_hours: null
  dev_hours: null
  dev_fraction: 0.15  # of the training speakers, held out if there is no development set
  seed: 0
