# The keys of every mixture. Set them under its name, as in mixture.infinite_margin.l2=3.
_target_: asrstruct.learning.mixture_settings.ExpertMixtureSettings
criterion: margin  # whose head is the single expert, from which the others start
models: null  # such as [gmm, gmm+hybrid]; null is all that have that head

infinite: true  # a Dirichlet process; otherwise the number of experts is fixed
experts: 8  # at the start
max_experts: 32
concentration: 1.0  # of the process; in a finite mixture, each expert's prior count
sample_concentration: true  # under a Gamma(1, 1) prior, starting from the value above
significance: 0.1  # with that, there is one expert unless a test at this level finds kinds; 1 is no test

update: optimise  # each expert under the criterion; or sample it from its posterior
generalised: false  # whatever is sampled sees the criterion's loss in place of the likelihood
weight: 1.0  # of the criterion
l2: 1.0  # the precision of an expert's prior about the shared mean, in units of each weight's spread
shared_l2: 3.0  # that of the shared mean about the single expert; null holds it there
steps: 10  # gradients for each expert in a sweep

sweeps: 20
burn_in: 5
thinning: 2  # of the later sweeps, one in this many is kept
recentre: null  # remove what the experts' offsets have in common; null lets development data choose
scales: [0.0, 0.5, 1.0]  # on the offsets, of which development data chooses one; 0 is the single expert
average: weights  # of the experts, to score the whole lattice; or posteriors, on an N-best list

gate:
  # utterance, or speaker: all of a speaker's utterances get the same experts. Null is speaker
  # if the base is a CTC model and neither scores nor segment is set, and otherwise utterance.
  by: null
  # How many principal components it sees of each kind of input. Null is the first of the two
  # numbers in the comment, or the second if the base is a CTC model.
  noise: null  # 4, 0: the frames in the first pass's pauses and words, with any noise estimate
  scores: null  # 0, 2: the first pass's log-likelihoods and log-posterior; 0 by speaker
  rate: null  # 0, 1: the speaking rate, and the share of pauses
  speaker: null  # 0, 2: a speaker's vector
  hidden: null  # 0, 2: the mean of each network's last hidden layer
  segment: 0  # the mean frame of the segment, where those are the unit
  variance: 0.6  # that a gate is expected to have, as a share of the data's
  strength: 1000.0  # of that expectation, in utterances or speakers

lists:
  unit: utterance  # or segment: each word of the best path is classified by itself
  size: 8
  beam: 6.0  # below the best path or, in training, the reference
