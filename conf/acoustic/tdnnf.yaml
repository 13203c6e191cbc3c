defaults:
  - gmm

tdnnf:
  _target_: asrstruct.experiment.acoustic.tdnnf.TdnnfStage
  alignments: gmm  # the GMM that times the phones: triphone, lda or sat is better
  features: {kind: fbank, num_filters: 40, deltas: 0, normalize: mean}
  append: null  # a GMM whose features the network also reads, such as sat
  scale: 0.33  # on log-likelihoods; the LM weight and the penalty are tuned against it
  heads: null  # the criteria that train heads on this model; null is all of the run's
  tested: true
  tied_phones: 600  # the most that the tree makes; each has two pdfs
  min_phone_count: 60  # times that each must be spoken
  folds: 5
  networks: 1  # each holds out a fold, for the heads to train on; recognition averages them
  held_out_share: 0.8  # of the epochs, after which the fold joins in
  width: 512
  rank: 80  # of the two factors of each layer
  layers: 10
  output_rank: 192
  dropout: 0.2  # its most, at half way; a unit's gain varies by twice this
  epochs: 20
  chunk_frames: 80  # of 30 ms
  batch_chunks: 32
  learning_rate: 0.005
  weight_decay: 0.15
  precision: auto  # bf16-mixed where the device has it, and otherwise 32-true
  tolerance: 1.5  # the frames by which a phone's edge may leave the GMM's
  cross_entropy: 0.1  # its weight beside MMI
  trigram_states: 1000  # in the denominator's model of tied phones, which is otherwise a bigram
  leak: 0.1  # the weight with which a path of the denominator may jump anywhere
  append_dropout: 0.15  # the share of chunks that go without the appended features
  append_mixing: 0.25  # the size of the random linear map that those go through
  augmentation:  # as in hybrid.yaml, and drawn for each chunk
    {warp: 0.08, tempo: 0.1, tilt: 0.3, masked_filters: 8, masked_frames: 10}
  copies: {speeds: [0.9, 1.1], noise: null, snrs: [5, 20]}  # likewise
