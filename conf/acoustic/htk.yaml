htk:
  _target_: asrstruct.experiment.acoustic.htk.HtkStage
  models: []  # text model files, such as [macros, hmmdefs]
  tied_list: null  # the HMM list of a tied set
  config: null  # the HCopy configuration of their features; null is HTK's defaults
  lexicon: null  # a dictionary in their phones; null is the corpus's
  sample_rate: null  # of their training audio; null is the corpus's
  silence: sil
  scale: 0.1  # on log-likelihoods; the LM weight and the penalty are tuned against it
  heads: null
  tested: true
