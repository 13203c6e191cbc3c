"""A head with every feature of segments, and a batch of two utterances for it."""

import math
from collections import defaultdict

import torch
from toys import random_basis

from asrstruct.heads.log_linear import LogLinear
from asrstruct.scorespace.features.all_likelihoods import AllLikelihoods
from asrstruct.scorespace.features.baseline import Baseline
from asrstruct.scorespace.features.bias import Bias
from asrstruct.scorespace.features.derivatives import Derivatives
from asrstruct.scorespace.features.duration import Duration
from asrstruct.scorespace.features.duration_table import DurationTable
from asrstruct.scorespace.features.layer_sums import LayerSums
from asrstruct.scorespace.features.likelihood import Likelihood
from asrstruct.scorespace.features.phone_likelihood import PhoneLikelihood
from asrstruct.scorespace.features.statistics import Statistics
from asrstruct.scorespace.features.transitions import Transitions
from asrstruct.search.settings import Pruning
from asrstruct.system.searchers import AllSegmentations

FEATURES = {
    "likelihood": Likelihood(0.2, 0.1),
    "phone_likelihood": PhoneLikelihood(0.2, 0.1),
    "all_likelihoods": AllLikelihoods(0.3, True, 2.0),
    "bias": Bias(1.0, 0.5, 0.1),
    "duration": Duration(0.3, 0.2),
    "statistics": Statistics(0.1, 0.1, 0.1),
    "derivatives": Derivatives(0.1, 0.1, 0.1, 0.1, True, True, True, 0.5),
    "transitions": Transitions(0.1, True, 0.0),
    "hidden": LayerSums("hidden", 0.1, 2, 1.0),
    "posteriors": LayerSums("posteriors", 0.1, 1, 0.0),
    "baseline": Baseline(0.3, 0.1),
    "duration_table": DurationTable(0.2, 2),
}
NOTHING_PRUNED = Pruning(math.inf, math.inf, 1000)


def setting(pruning, features=FEATURES, trained=True, kind=LogLinear, **options):
    basis = random_basis(torch.float64)
    frames = dict.fromkeys(basis.models, torch.randn(2, 9, 3, dtype=torch.float64))
    lm = torch.randn(4, 4, dtype=torch.float64).log_softmax(1)
    head = kind(basis, features, lm_spread=0.2, **options).double()
    for offset in head.parameters() if trained else ():
        offset.data.normal_()
    transcripts = [[0, 2], [1]]
    return head, lambda: AllSegmentations(lm, pruning).search(
        basis, frames, torch.tensor([9, 6]), transcripts
    )


def lattice_paths(lattice):
    """For each utterance, the words and the weight of every path."""
    dag, count = lattice.graph.dag, len(lattice.scores)
    reaching = defaultdict(list, {start: [((), 0.0)] for start in dag.starts.tolist()})
    arcs = (dag.sources, dag.targets, lattice.graph.items, lattice.arc_weights())
    words = lattice.pairs.word.tolist()
    for source, target, item, weight in zip(*(x.tolist() for x in arcs), strict=True):
        step = (words[item - count],) if item >= count else ()
        reaching[target] += [(said + step, total + weight) for said, total in reaching[source]]
    return [[(said[:-1], x) for said, x in reaching[final]] for final in dag.finals.tolist()]
