name: an4

corpus:
  _target_: asrstruct.corpora.an4.prepare
  root: null  # an AN4 tree; null downloads the public copy
  lm: null  # an ARPA file; null estimates a bigram from the training text
  dev_speakers: 12
  seed: 0  # chooses the development speakers

acoustic:
  gmm:
    model: {gaussians: 16, variance_floor: 0.01, smoothing: 20}
