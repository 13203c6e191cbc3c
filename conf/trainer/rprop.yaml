_target_: asrstruct.learning.full_batch.Rprop
passes: 5  # over the training set in an epoch
first_step: 0.03  # in units of each weight's spread
