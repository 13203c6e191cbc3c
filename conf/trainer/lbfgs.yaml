_target_: asrstruct.learning.full_batch.Lbfgs
passes: 10  # over the training set in an epoch; the last line search may add a few
