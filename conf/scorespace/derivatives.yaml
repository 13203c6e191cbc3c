derivatives:
  _target_: asrstruct.scorespace.features.derivatives.Derivatives
  # A spread of 0 leaves that block out.
  means_spread: 0.03  # of a GMM
  variances_spread: 0.0
  weights_spread: 0.0
  output_spread: 0.0  # the output layer of a hybrid
  pooled: true  # the Gaussians of a pdf share their weights
  per_unit: false  # words that share a pdf each have their own weights for it
  fisher: true  # divide by the square root of the diagonal Fisher information
  duration_power: 0.0  # divide by the segment's frames to this power
