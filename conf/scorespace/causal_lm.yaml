causal_lm:
  _target_: asrstruct.scorespace.sentences.features.CausalLm
  model: distilbert/distilgpt2  # a causal language model on the Hugging Face hub, or its folder
  revision: null  # a branch or commit of it
  spread: 0.5
  size: 20  # sentences in an N-best list, at most
  beam: 10.0  # how far their scores may lie below the best
  capitals: [i]  # words that get a capital, as a sentence's first does; null keeps every word's case
