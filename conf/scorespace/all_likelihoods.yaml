all_likelihoods:
  _target_: asrstruct.scorespace.features.all_likelihoods.AllLikelihoods
  spread: 0.3
  bounded: true  # false gives the ratios themselves, which want a spread near 0.01
  sharpness: 5.0
