"""One suite for every hypothesis space. An unbounded beam must leave the dense space as it is."""

import math

import pytest
import torch
from enumeration import path_sum, random_space, weighted_paths

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.margin import Margin
from asrstruct.criteria.mbr import Mbr
from asrstruct.evaluation.word_errors import count_errors
from asrstruct.semiring import KBestSemiring
from asrstruct.spaces.pruning import prune


@pytest.fixture(params=["dense", "lattice"])
def view(request):
    """Turns a dense space into the kind under test, keeping the gradients of its weights."""

    def as_lattice(dense):
        lattice = prune(dense, math.inf, math.inf, 1000)
        return lattice.weighted(dense.scores[tuple(lattice.segments)], dense.lm_weight)

    return as_lattice if request.param == "lattice" else lambda dense: dense


def enumerate_utterance(dense, utterance):
    """Each path's words, weight, cost, and whether it spells the reference."""
    paths, words, weights = zip(*weighted_paths(dense, utterance), strict=True)
    costs = dense.costs().expand_as(dense.scores)
    correct = [tuple(w[0] for w in found) == dense.transcripts[utterance] for found in words]
    path_costs = torch.stack([path_sum(costs, utterance, path) for path in paths]).double()
    return words, torch.stack(weights), path_costs, torch.tensor(correct)


@pytest.mark.parametrize("seed", range(3))
def test_totals_and_best_paths_match_enumeration(kernels, view, seed):
    dense = random_space(seed)
    space = view(dense)
    for b in range(3):
        words, weights, _, correct = enumerate_utterance(dense, b)
        for part, kept in (
            (space, weights),
            (space.reference(), weights.where(correct, -math.inf)),
        ):
            torch.testing.assert_close(part.total()[b], kept.logsumexp(0))
            torch.testing.assert_close(part.total(maximum=True)[b], kept.max())
            assert part.best_path()[b] == words[kept.argmax()]


@pytest.mark.parametrize("seed", range(3))
def test_costs_bound_the_edit_distance_and_spare_the_reference(seed):
    dense = random_space(seed, ((0, 1), (1, 1, 1)), (6, 5))
    for b, transcript in enumerate(dense.transcripts):
        words, weights, costs, correct = enumerate_utterance(dense, b)
        distances = torch.tensor(
            [
                count_errors([*map(str, transcript)], [str(w[0]) for w in found]).errors
                for found in words
            ]
        )
        assert (costs >= distances).all()
        assert set(costs[costs == distances].tolist()) == set(distances.tolist())
        assert costs[weights.where(correct, -math.inf).argmax()] == 0


@pytest.mark.parametrize("seed", range(2))
def test_criteria_match_their_definitions(kernels, view, seed):
    dense = random_space(seed)
    space = view(dense)
    for b in range(3):
        _, weights, costs, correct = enumerate_utterance(dense, b)
        expected = {
            Cml(): weights.logsumexp(0) - weights[correct].logsumexp(0),
            Cml(1.5, "max"): (weights + 1.5 * costs).logsumexp(0) - weights[correct].max(),
            Margin(2.0): ((weights + 2 * costs).max() - weights[correct].max()).clamp(min=0),
            Mbr(): weights.softmax(0) @ costs,
            Mbr(0.5, 2.0): 2 * ((weights + 0.5 * costs) / 2).softmax(0) @ costs,
        }
        for criterion, loss in expected.items():
            torch.testing.assert_close(criterion(space)[b], loss)


def test_a_lattice_has_totals_in_any_semiring():
    dense = random_space(1)
    found = prune(dense, math.inf, math.inf, 1000).semiring_total(KBestSemiring(3))
    for b in range(3):
        torch.testing.assert_close(found[b], enumerate_utterance(dense, b)[1].topk(3)[0])


@pytest.mark.parametrize(
    "criterion",
    [
        Cml(1.0),
        Cml(0.0, "max"),
        Margin(2.0),
        Mbr(0.5, 2.0),
        Margin(2.0, cost="exact_words"),
        Mbr(0.5, 2.0, cost="exact_words"),
    ],
)
def test_criteria_gradients(kernels, view, criterion):
    space = view(random_space(4, ((0, 1), (1,)), (4, 3), 2))

    def loss(offsets, lm_weight):
        return criterion(space.weighted(space.scores + offsets, lm_weight))

    inputs = [torch.zeros_like(space.scores), space.lm_weight.clone()]
    assert torch.autograd.gradcheck(loss, [tensor.requires_grad_() for tensor in inputs])


@pytest.mark.parametrize("criterion", [Cml(1.0), Margin(20.0), Mbr(), Mbr(cost="exact_words")])
def test_a_reference_that_cannot_fit_is_skipped(kernels, view, criterion):
    dense = random_space(0, ((0, 0, 0), (1,), (1,)), (4, 3, 0))
    dense.scores.requires_grad_()
    losses = criterion(view(dense))
    losses.sum().backward()
    assert losses[0] == losses[2] == 0 < losses[1]
    assert dense.scores.grad.isfinite().all()
    assert dense.scores.grad[1].any()
    assert not dense.scores.grad[0].any()
    assert view(dense).reference().best_path()[::2] == [None, None]
