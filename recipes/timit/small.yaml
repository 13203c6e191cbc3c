size: small

acoustic:
  gmm:
    model: {gaussians: 4}
  hybrid: {width: 192, layers: 1, epochs: 4, folds: 2, realignments: 0, learning_rate: 0.006}
  tdnnf: {width: 192, rank: 48, layers: 4, output_rank: 96, epochs: 4, copies: {speeds: []}}

training: {epochs: 2}
