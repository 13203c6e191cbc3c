# @package _global_
defaults:
  - shared/ctc
  - override /scorespace: [likelihood, bias, duration, training_text, new_words]
  - override /space: lattice

acoustic:
  pretrained:
    _target_: asrstruct.experiment.acoustic.pretrained.PretrainedStage
    model: facebook/wav2vec2-base-960h  # a CTC model on the Hugging Face hub, or its folder
    revision: null  # a branch or commit of it
    language: null  # of a model that has an adapter for each, as MMS has: deu, swh and so on
    units: null  # letters, subwords or phones; null tells from its tokens
    hidden: null  # the layers that heads read: a list, true for the last, or false; null picks three
    bf16: true  # compute in bfloat16 on a device that has instructions for it
    frame_head:  # a small network that corrects each frame's outputs; null is none
      folds: 4  # a network is trained without each, and new speech gets their mean
      epochs: 8
      width: 128
      layers: 3  # of context; together they see 2 ** layers - 1 frames each way
      dropout: 0.1
      learning_rate: 3e-3
      batch_frames: 1000
      prior_scale: 0.5  # its posteriors are divided by the tokens' priors to this power
    scale: 1.0  # on log-posteriors; the LM weight and the penalty are tuned against it
    heads: null
    tested: true
