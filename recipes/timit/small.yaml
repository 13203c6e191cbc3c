size: small

acoustic:
  gmm:
    model: {gaussians: 4, passes: 2}
  hybrid: {width: 192, layers: 1, epochs: 4, folds: 2, realignments: 0, learning_rate: 0.006}

training: {epochs: 2}
