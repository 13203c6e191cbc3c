lattice_posteriors:
  _target_: asrstruct.scorespace.lattice_posteriors.LatticePosteriors
  spread: 1.0
