pairs:
  _target_: asrstruct.experiment.systems.pairs.PairRescoring
  models: [gmm]  # whose words it rescores; null is all that are tested
  pairs: 10  # the most confused are tried
  min_examples: 15  # of each of a pair's words
  folds: 8  # of speakers, for cross-validation
  classifiers:
    states: 1  # of each word's model; 1 is a GMM
    gaussians: [1, 2, 4]  # the last rescores, and the others are for the table
    # Score-spaces, of which the last rescores: the posterior ratio (p), and derivatives for weights
    # (w), means (m), variances (c) and transitions (t). All have the log-likelihood ratio.
    spaces: [w, mc, wmc, pmc, pwmc]
    cost: 1.0  # the SVM's C
    most_examples: 2000  # of each word
    min_corrections: 3  # beyond the words that it spoils on development data, or it is not kept
