neural_lm:
  _target_: asrstruct.scorespace.features.neural_lm.NeuralLm
  spread: 1.0
  histories: 4  # kept at each node of a lattice, at most
  beam: 8.0  # a node's further histories lie on paths this close to the best
  width: null  # of the embeddings and the LSTM; null sets this and the next two by the text's size
  epochs: null
  dropout: null
  most_words: 10_000_000  # that are read of corpus.text
