# Stochastic gradients, at training.learning_rate.
_target_: null
