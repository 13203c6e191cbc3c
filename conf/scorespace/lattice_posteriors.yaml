lattice_posteriors:
  _target_: asrstruct.scorespace.features.lattice_posteriors.LatticePosteriors
  spread: 1.0
