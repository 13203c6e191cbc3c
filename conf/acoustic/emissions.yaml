# @package _global_
defaults:
  - shared/ctc
  - override /scorespace: [likelihood, bias, duration, training_text, new_words]
  - override /space: lattice

acoustic:
  emissions:
    _target_: asrstruct.experiment.acoustic.emissions.EmissionsStage
    files: null  # a CTC model's outputs by utterance id: .npy, .safetensors, .ark, .scp, or folders
    tokens: null  # the file that lists its tokens
    blank: null  # the blank's output, where -1 is the last; null tells from the tokens
    units: null  # letters, subwords or phones; null tells from the tokens
    tokenizer: null  # of subwords: a tokenizer.json or a SentencePiece model
    frame_rate: null  # frames in a second; null tells from the lengths of the audio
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
