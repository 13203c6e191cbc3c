# The keys of every mixture. Set them under its name, as in mixture.infinite_margin.l2=3.
_target_: asrstruct.learning.mixture_settings.ExpertMixtureSettings
criterion: margin  # whose head is the single expert, on which the prior is centred
models: null  # such as [gmm, gmm+hybrid]; null is all that have that head

infinite: true  # a Dirichlet process; otherwise the number of experts is fixed
experts: 8  # at the start
max_experts: 32
concentration: 1.0  # of the process; in a finite mixture, each expert's prior count
sample_concentration: true  # under a Gamma(1, 1) prior, starting from the value above

update: optimise  # each expert under the criterion; or sample it from its posterior
generalised: false  # whatever is sampled sees the criterion's loss in place of the likelihood
weight: 1.0  # of the criterion
l2: 1.0  # the precision of an expert's prior, in units of each weight's spread
steps: 10  # gradients for each expert in a sweep

sweeps: 20
burn_in: 5
thinning: 2  # of the later sweeps, one in this many is kept
recentre: null  # remove what the experts' offsets have in common; null lets development data choose

gate:
  # How many principal components it sees of each kind of input.
  noise: 4  # the frames in the first pass's pauses and words, with any noise estimate
  scores: 0  # the first pass's log-likelihoods for a frame
  segment: 0  # the mean frame of the segment, where those are the unit
  variance: 0.6  # that a gate is expected to have, as a share of the data's
  strength: 1000.0  # of that expectation, in utterances

lists:
  unit: utterance  # or segment: each word of the best path is classified by itself
  size: 8
  beam: 6.0  # below the best path or, in training, the reference
