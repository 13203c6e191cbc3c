gmm:
  _target_: asrstruct.experiment.acoustic.gmm.GmmStage
  features: {kind: mfcc, num_filters: 23, num_ceps: 13, deltas: 2, normalize: mean}
  scale: 0.1  # on log-likelihoods; the LM weight and the penalty are tuned against it
  heads: null  # the criteria that train heads on this model; null is all of the run's
  tested: true  # false if it only serves later stages
  folds: 32  # for cross-fitting, by subtracting each fold's statistics
  model:
    gaussians: 8  # the most for a pdf
    total_gaussians: null  # shared out among the pdfs by occupancy; null gives each the most
    passes: 3  # of Baum-Welch, after each step that adds Gaussians
    beam: 160  # of alignment, in log-likelihood
    retry_beam: 1000  # for an utterance whose end is not reached within beam
    min_frames: 20  # the least data for a Gaussian that a split creates
    variance_floor: 0.2  # a share of the global variance
    smoothing: 60  # frames' worth of the pdf's variance that each Gaussian's is mixed with
    states_per_phone: 3
    silence_states: 4
    min_word_count: 15  # words seen this often get states of their own; 1 for all, null for none
    word_states: null  # null follows the lexicon or, with none, the word's duration
    frames_per_state: 3.0  # sets the states of a word from its duration
