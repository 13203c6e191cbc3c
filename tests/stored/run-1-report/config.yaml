out: run-1
size: paper
cache: null
seed: 0
device: cpu
cross_fit: true
combine: true
combinations: []
votes: []
report:
  examples: 1
grammar:
  kind: bigram
  order: 3
  first_pass_order: null
  rescore: null
  max_words: 1000
cross_validation:
  below_words: 0
  folds: 4
training:
  epochs: 1
  batch_frames: 4000
  learning_rate: 0.1
  l2: 1.0
  l1: 0.0
  min_gain: 0.03
  through_network: false
  network_learning_rate: 2.0e-05
scorespace:
  likelihood:
    _target_: asrstruct.scorespace.likelihood.Likelihood
    spread: 0.2
    unit_spread: 0.05
  phone_likelihood:
    _target_: asrstruct.scorespace.phone_likelihood.PhoneLikelihood
    spread: 0.3
    unit_spread: 0.15
  bias:
    _target_: asrstruct.scorespace.bias.Bias
    spread: 1.0
    unit_spread: 0.5
    silence_spread: 0.05
  duration:
    _target_: asrstruct.scorespace.duration.Duration
    spread: 0.5
    unit_spread: 0.3
head:
  _target_: asrstruct.heads.log_linear.LogLinear
  lm_spread: 0.2
  start: hmm
criterion:
  cml:
    _target_: asrstruct.criteria.cml.Cml
    boost: 3.0
    reference: sum
    outlier_loss: 5.0
    cost: anchor
    marking_budget: 100000000
trainer:
  _target_: null
space:
  pruning:
    beam: 15.0
    slack: 0.5
    starts_per_frame: 6.0
acoustic:
  gmm:
    _target_: asrstruct.experiment.gmm_stage.GmmStage
    features:
      kind: mfcc
      num_filters: 23
      num_ceps: 13
      deltas: 2
      normalize: mean
    scale: 0.1
    heads: null
    tested: true
    folds: 32
    model:
      gaussians: 1
      passes: 1
      min_frames: 20
      variance_floor: 0.2
      smoothing: 60
      states_per_phone: 3
      silence_states: 4
      min_word_count: 15
      word_states: null
      frames_per_state: 3.0
cluster:
  devices: 1
  workers: null
  min_seconds: 1.0
  checkpoint_seconds: 60
  jobs: null
name: custom
corpus:
  _target_: asrstruct.corpora.custom.prepare
  train: train
  test: test
  dev: null
  lexicon: lexicon
  lm: null
  sample_rate: null
  allow_pipes: false
  dev_fraction: 0.15
  seed: 0
