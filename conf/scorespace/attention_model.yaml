attention_model:
  _target_: asrstruct.scorespace.sentences.features.AttentionModel
  model: openai/whisper-tiny  # an encoder-decoder recogniser on the Hugging Face hub, or its folder
  revision: null  # a branch or commit of it
  language: en  # of the speech, for a Whisper that knows several
  padding: 2.0  # seconds of silence that Whisper hears after the speech, up to 30 s in all
  spread: 0.5
  size: 20  # sentences in an N-best list, at most
  beam: 10.0  # how far their scores may lie below the best
  capitals: [i]  # words that get a capital, as a sentence's first does; null keeps every word's case
