size: small

corpus: {train_hours: 1.0, dev_hours: 0.2}

space:
  first_pass: {beam: 11.0, lattice_beam: 6.0}

acoustic:
  triphone:
    model: {gaussians: 4, passes: 2, tied_states: 600}
  lda:
    model: {gaussians: 4}
  sat: {rounds: 1}
