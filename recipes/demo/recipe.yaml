name: demo

corpus:
  _target_: asrstruct.corpora.demo.prepare
  train_strings: 400
  dev_strings: 160
  test_strings: 80  # in each set
  seed: 0

grammar:
  kind: loop

acoustic:
  gmm:
    model: {gaussians: 4}
  hybrid: {width: 128, layers: 3, epochs: 10}
