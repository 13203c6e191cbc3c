import pytest
import torch
from torch.func import functional_call
from toy_heads import FEATURES, NOTHING_PRUNED, setting

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.margin import Margin
from asrstruct.criteria.mbr import Mbr
from asrstruct.search.settings import Pruning

CRITERIA = [Cml(boost=1.0), Margin(1.0), Mbr(boost=0.5, temperature=2.0)]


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
