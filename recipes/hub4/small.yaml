size: small

corpus: {train_hours: 10, text_words: 10000}

grammar: {order: 3}

space:
  first_pass: {beam: 11.0, lattice_beam: 6.0}

acoustic:
  triphone:
    model: {gaussians: 4, total_gaussians: 2000, tied_states: 600}
  bottleneck: &network
    width: 192
    layers: 2
    epochs: 4
    folds: 2
    batch_frames: 1500
    learning_rate: 0.004
  hybrid: *network
  tandem:
    model: {gaussians: 2}
  tandem_sat: {rounds: 1}
  graphemic_sat: {rounds: 1}
  tdnnf:
    tied_phones: 400
    folds: 5
    width: 192
    rank: 48
    layers: 4
    output_rank: 96
    epochs: 4
    copies: {speeds: []}

training: {epochs: 1}
