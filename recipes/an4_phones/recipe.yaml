defaults:
  - override /acoustic: [memm, hcrf, hybrid]
  - override /scorespace: [likelihood, bias, duration, derivatives]
  - override /criterion: cml
  - override /system: [keshet, keshet_kernel]

name: an4_phones

corpus:
  _target_: asrstruct.corpora.an4_phones.prepare
  root: null  # an AN4 tree; null downloads the public copy
  dev_speakers: 12
  seed: 0  # chooses them

space:
  pruning: {beam: 8.0, starts_per_frame: 3.0}

acoustic:
  gmm:
    model: {gaussians: 16, min_word_count: null, variance_floor: 0.01, smoothing: 20}
  memm: {heads: []}
  hcrf: {heads: []}
  hybrid:
    features: {normalize: level}
    parent_share: 0.0

criterion:
  cml: {boost: 1.0, outlier_loss: null}
