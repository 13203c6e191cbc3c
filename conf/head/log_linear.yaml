_target_: asrstruct.heads.log_linear.LogLinear
lm_spread: 0.2  # how far the language model's weight may stray
start: hmm  # its likelihood, or confidence: the sum of its frames' log-posteriors
