# @package _global_
defaults:
  - override /scorespace: [likelihood, bias, duration, training_text, new_words]
  - override /space: lattice

acoustic:
  pretrained:
    _target_: asrstruct.experiment.acoustic.pretrained.PretrainedStage
    model: facebook/wav2vec2-base-960h  # a CTC model on the Hugging Face hub, or its folder
    revision: null  # a branch or commit of it
    language: null  # of a model that has an adapter for each, as MMS has: deu, swh and so on
    units: null  # letters, subwords or phones; null tells from its tokens
    hidden: false  # for the hidden and derivatives score-spaces: true is the last layer, or list some
    bf16: true  # compute in bfloat16 on a device that has instructions for it
    scale: 1.0  # on log-posteriors; the LM weight and the penalty are tuned against it
    heads: null
    tested: true

cross_validation:
  below_words: 2000

training:
  batch_frames: 1000
