# @package _global_
defaults:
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
    scale: 1.0  # on log-posteriors; the LM weight and the penalty are tuned against it
    heads: null
    tested: true

cross_validation:
  below_words: 2000

training:
  batch_frames: 1000
