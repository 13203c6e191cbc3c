defaults:
  - _self_
  - scorespace: [likelihood, phone_likelihood, bias, duration]
  - head: log_linear
  - criterion: [cml, margin, mbr]
  - trainer: adam
  - mixture: []
  - system: []
  - space: pruned
  - acoustic: hybrid
  - cluster: local
  - recipe: demo
  - size: paper
  - optional sized: ${recipe}_${size}  # the recipe's small.yaml

out: runs/${name}  # the run folder
size: paper
cache: null  # where stages are kept; null means the run folder's cache/
seed: 0  # of the networks' weights, their augmentation, and the order of training
device: cpu  # or cuda, cuda:1, ...; with several ranks, cuda
cross_fit: true  # heads learn from scores by models that have not seen the utterance's group
combine: true  # also train heads on all the acoustic models together, if they have heads
combinations: []  # further sets of models to train heads on, such as [[gmm, hybrid]]
votes: []  # sets of models whose confusion networks are combined

report:
  examples: 12  # test utterances that report.html shows, with their audio; 0 for none

logging:  # of the training stages; no result depends on it
  every_steps: 50  # between rows; each epoch's last step has one too
  loggers:  # Lightning loggers by name; null drops one
    csv:
      _target_: lightning.pytorch.loggers.CSVLogger
  callbacks: {}  # Lightning callbacks by name

grammar:
  kind: bigram  # or ngram, both from the training text, or loop; corpus.lm takes their place
  order: 3  # of ngram, with space=lattice; other spaces take a bigram
  first_pass_order: null  # a lower order for the decoding graph; lattices still get the whole model
  rescore: null  # an ARPA model that scores the lattices in place of the first pass's
  lexicon_weight: 0.0  # on the log-probabilities of pronunciations and pauses, with space=lattice
  open: true  # with space=lattice, a CTC model or one without a lexicon may spell any word
  new_word_cost: null  # what such a word costs in the language model; null is tuned
  new_letter_cost: null  # and each of its letters; without CTC, the weight of their surprisal
  max_words: 1000  # without a first pass, every word is scored on every segment

long_recordings:  # of the training and development sets, which are aligned and cut
  model: null  # a model or run folder to align with; null trains a small one from a flat start
  trust: []  # the classes of your own that the model may import
  flat_start_hours: 1.0  # of speech, for that small model
  max_seconds: 20.0  # of an utterance
  min_confidence: 0.02  # words that are less sure are dropped

cross_validation:  # over training and held-out data together, in place of a development set
  below_words: 0  # used where the held-out data has fewer words than this
  folds: 4

training:  # of heads
  epochs: 4
  batch_frames: 4000
  learning_rate: 0.1  # Adam's peak step, in units of each weight's spread
  l2: 1.0  # the weight of the prior against the criterion's sum over the training set
  l1: 0.0  # the weight of the sum of absolute weights, each in units of its spread
  min_gain: 0.03  # the share of development errors that a head must remove, or it keeps its start
  through_network: false  # let the gradient go on into the acoustic network
  network_learning_rate: 2e-5
