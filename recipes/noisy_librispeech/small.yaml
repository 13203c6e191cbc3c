size: small

corpus: {train_hours: 1.3, dev_hours: 0.08, test_hours: 0.03}

combinations: []

space:
  first_pass: {beam: 11.0, lattice_beam: 6.0, max_active: 1500}

acoustic:
  triphone:
    model: {total_gaussians: 2400, tied_states: 600}
  bottleneck: {width: 256, epochs: 6}
  hybrid: {width: 224, epochs: 8}
  tandem_mpe: {epochs: 1}
  hybrid_mpe: {epochs: 1}

training: {epochs: 2}

mixture:
  infinite_cml: {models: [hybrid_mpe], sweeps: 8, burn_in: 2}
