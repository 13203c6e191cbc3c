name: custom

auto_size: true  # pick the space, the models and their sizes for the corpus, as README.md says

corpus:
  _target_: asrstruct.corpora.custom.prepare
  train: null  # a folder or a list of recordings, in any layout of docs/data.md
  test: null
  dev: null  # null holds out training speakers
  lexicon: null  # null uses whole words and letters
  lm: null  # an ARPA file; null estimates a bigram from the training text
  text: null  # files or folders of further text, a sentence on each line
  text_words: 60000  # without lm, its commonest words that have a pronunciation join the vocabulary
  train_hours: null  # a subset of the training speech, from many speakers; null is all
  dev_hours: null  # likewise
  sample_rate: null  # null is the training audio's, up to 16 kHz
  allow_pipes: false  # run the shell commands that a list has in place of audio files
  audio_root: null  # where relative paths and {data_root} start; null looks beside the list
  columns: null  # what a table's columns hold, as in t0:start,take:ignore
  time_unit: null  # of times that name none: seconds, milliseconds, samples, or such as 0.01
  first_channel: null  # the number of the left channel: 0 or 1
  tier: null  # the TextGrid tiers that hold the words
  dev_fraction: 0.15
  seed: 0  # chooses the development speakers and the subsets
