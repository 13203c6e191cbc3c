size: small

corpus: {train_hours: 0.5, dev_hours: 0.05, test_hours: 0.015}

combinations: []

space:
  first_pass: {beam: 11.0, lattice_beam: 5.0, max_active: 1500}

acoustic:
  triphone:
    model: {gaussians: 4, total_gaussians: 1200, tied_states: 400}
  bottleneck: &network
    width: 128
    layers: 2
    epochs: 4
    folds: 2
  hybrid: *network
  tandem:
    model: {gaussians: 2}
  tandem_mpe: {epochs: 1}
  hybrid_mpe: {epochs: 1}

training: {epochs: 2}

mixture:
  infinite_cml: {models: [hybrid_mpe], sweeps: 8, burn_in: 2}
