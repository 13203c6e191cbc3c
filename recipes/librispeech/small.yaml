size: small

corpus: {train_hours: 1.0, dev_hours: 0.2}

combinations: []
votes: []

space:
  first_pass: {beam: 13.0, lattice_beam: 7.0, max_active: 4000}

acoustic:
  triphone:
    model: {total_gaussians: 2000, tied_states: 600}
  lda:
    tied_states: 800
    model: {total_gaussians: 4500, passes: 2}
  sat: {rounds: 2, iterations: 2}
  tdnnf: {tied_phones: 250, width: 320, rank: 48, layers: 8, output_rank: 128, batch_chunks: 16}

scorespace:
  neural_lm: {epochs: 3}

training: {epochs: 2}
