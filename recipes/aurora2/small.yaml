size: small

acoustic:
  gmm:
    model: {gaussians: 2, passes: 2, silence_states: 4, word_states: 10}
  vts: {iterations: 2}

training: {epochs: 2}

mixture:
  infinite_bayesian: &short {sweeps: 8, burn_in: 2}
  infinite_cml: *short
  infinite_margin: *short
