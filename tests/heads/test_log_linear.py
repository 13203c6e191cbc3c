import math

import pytest
import torch
from torch.func import functional_call
from toys import random_basis

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.margin import Margin
from asrstruct.criteria.mbr import Mbr
from asrstruct.heads.log_linear import LogLinear
from asrstruct.scorespace.all_likelihoods import AllLikelihoods
from asrstruct.scorespace.baseline import Baseline
from asrstruct.scorespace.bias import Bias
from asrstruct.scorespace.derivatives import Derivatives
from asrstruct.scorespace.duration import Duration
from asrstruct.scorespace.duration_table import DurationTable
from asrstruct.scorespace.gathering import AllSegmentations
from asrstruct.scorespace.layer_sums import LayerSums
from asrstruct.scorespace.likelihood import Likelihood
from asrstruct.scorespace.phone_likelihood import PhoneLikelihood
from asrstruct.scorespace.statistics import Statistics
from asrstruct.scorespace.transitions import Transitions
from asrstruct.search.settings import Pruning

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
CRITERIA = [Cml(boost=1.0), Margin(1.0), Mbr(boost=0.5, temperature=2.0)]


def setting(pruning, features=FEATURES, trained=True):
    basis = random_basis(torch.float64)
    frames = dict.fromkeys(basis.models, torch.randn(2, 9, 3, dtype=torch.float64))
    lm = torch.randn(4, 4, dtype=torch.float64).log_softmax(1)
    head = LogLinear(basis, features, lm_spread=0.2).double()
    for offset in head.parameters() if trained else ():
        offset.data.normal_()
    transcripts = [[0, 2], [1]]
    return head, lambda: AllSegmentations(lm, pruning).gather(
        basis, frames, torch.tensor([9, 6]), transcripts
    )


@pytest.mark.parametrize("pruning", [None, NOTHING_PRUNED])
def test_starts_at_the_rule_of_its_hmm_where_the_prior_is_centred(pruning):
    head, gather = setting(pruning, trained=False)
    evidence = gather()
    space, rule = head(evidence), head.basis.rules["gmm"]
    is_word = evidence.space.segments.unit < 3
    expected = rule.scale * evidence.likelihoods("gmm") - rule.penalty * is_word
    assert torch.equal(space.scores, expected)
    assert space.lm_weight == rule.lm_weight
    assert head.penalty() == 0


@pytest.mark.parametrize("criterion", CRITERIA)
def test_dense_segments_and_a_full_lattice_agree(criterion):
    results = []
    for pruning in (None, NOTHING_PRUNED):
        head, gather = setting(pruning)
        losses = criterion(head(gather()))
        results.append([losses, *torch.autograd.grad(losses.sum(), list(head.parameters()))])
    assert results[0][0].min() > 0
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("pruning", [None, Pruning(6.0, 1.0, 5.0)])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_gradients_for_the_weights(criterion, pruning):
    head, gather = setting(pruning)
    evidence, (names, offsets) = gather(), zip(*head.named_parameters(), strict=True)

    def loss(*values):
        return criterion(functional_call(head, dict(zip(names, values, strict=True)), (evidence,)))

    assert torch.autograd.gradcheck(loss, offsets, fast_mode=True)


@pytest.mark.parametrize("pruning", [None, NOTHING_PRUNED])
def test_gradients_for_the_network(pruning):
    # These store their values in half precision, or hold the state posteriors fixed.
    inexact = ("all_likelihoods", "derivatives", "transitions")
    head, gather = setting(pruning, {k: v for k, v in FEATURES.items() if k not in inexact})
    network = head.basis.models["hybrid"].networks[0]
    start = network.last.bias.clone().requires_grad_()
    del network.last.bias

    def loss(bias):
        network.last.bias = bias
        return Cml()(head(gather()))

    assert torch.autograd.grad(loss(start).sum(), start)[0].abs().max() > 1e-3
    assert torch.autograd.gradcheck(loss, [start], fast_mode=True)
