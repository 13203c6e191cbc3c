"""N-best paths, samples, entropy, expectations and semiring totals, against enumeration."""

import collections
import functools
import itertools
import math

import pytest
import torch
from enumeration import path_sum, segmentations
from example_semirings import SEMIRINGS, Reachable, random_elements

from asrstruct.segmental import SegmentCRF

LENGTHS = [3, 4, 0, 1]


@pytest.fixture
def weights():
    """Scores with holes and with NaN in their padding, and transitions for each utterance."""
    torch.manual_seed(0)
    scores, transitions = torch.randn(4, 4, 3, 2).double(), torch.randn(4, 2, 2).double()
    scores[:, 1, 0, 0] = transitions[1, 1, 1] = -math.inf
    ends = torch.arange(4)[:, None] + torch.arange(3)
    scores[ends >= torch.tensor(LENGTHS)[:, None, None]] = math.nan
    return scores, transitions


def along(path, b, on_segments, on_pairs):
    pairs = sum(on_pairs[b, u[0], v[0]] for u, v in itertools.pairwise(path))
    return float(path_sum(on_segments, b, path) + pairs)


def ranked(weights, b):
    """The possible paths of an utterance, best first, and their weights."""
    found = [(along(path, b, *weights), path) for path in segmentations(LENGTHS[b], 3, 2)]
    totals, paths = zip(*sorted((p for p in found if p[0] > -math.inf), reverse=True), strict=True)
    return list(paths), torch.tensor(totals, dtype=torch.float64)


@pytest.mark.parametrize("n", [1, 5, 100])
def test_nbest(kernels, weights, n):
    paths, totals = SegmentCRF(*weights, LENGTHS).nbest(n)
    for b in range(4):
        expected, expected_totals = ranked(weights, b)
        assert paths[b] == expected[:n]
        torch.testing.assert_close(totals[b, : len(expected)], expected_totals[:n])
        assert (totals[b, len(expected) :] == -math.inf).all()


def test_nbest_lists_each_of_tied_paths_once(kernels):
    crf = SegmentCRF(torch.zeros(1, 4, 3, 2))
    (paths,), _ = crf.nbest(1000)
    assert sorted(paths) == sorted(segmentations(4, 3, 2))
    assert paths[0] == crf.best_path()[0]


def test_entropy_expectation_and_log_prob(kernels, weights):
    crf = SegmentCRF(*weights, LENGTHS)
    costs = [torch.randn_like(each) + 0 * each for each in weights]
    entropy, mean = crf.entropy, crf.expectation(*costs)
    worst = crf.log_prob([ranked(weights, b)[0][-1] for b in range(4)])
    for b in range(4):
        paths, totals = ranked(weights, b)
        path_costs = totals.new_tensor([along(path, b, *costs) for path in paths])
        torch.testing.assert_close(entropy[b], -totals.softmax(0) @ totals.log_softmax(0))
        torch.testing.assert_close(mean[b], totals.softmax(0) @ path_costs)
        torch.testing.assert_close(worst[b], totals.log_softmax(0)[-1])


def test_costs_broadcast(kernels, weights):
    crf = SegmentCRF(*weights, LENGTHS)
    frames = crf.expectation(torch.arange(1, 4)[:, None])
    surplus = crf.expectation(torch.ones(())) - crf.expectation(transition_costs=torch.ones(()))
    assert frames.tolist() == pytest.approx(LENGTHS)
    assert surplus.tolist() == pytest.approx([1, 1, 0, 1])


def test_samples_follow_the_distribution(kernels, weights):
    crf, n = SegmentCRF(*weights, LENGTHS), 4000
    for b, drawn in enumerate(crf.sample(n, torch.Generator().manual_seed(0))):
        paths, totals = ranked(weights, b)
        seen = collections.Counter(map(tuple, drawn))
        counts = torch.tensor([seen[tuple(path)] for path in paths])
        expected = n * totals.softmax(0)
        assert counts.sum() == n
        assert ((counts - expected).abs() < 4 * expected.sqrt() + 1).all()


def test_a_generator_decides_the_samples(weights):
    crf, state = SegmentCRF(*weights, LENGTHS), torch.get_rng_state()
    first, again, other = (crf.sample(9, torch.Generator().manual_seed(s)) for s in (1, 1, 2))
    assert first == again != other
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("with_factors", [False, True])
@pytest.mark.parametrize("name", SEMIRINGS)
def test_total_under_any_semiring(weights, name, with_factors):
    semiring, (scores, transitions) = SEMIRINGS[name], weights
    factors, segments = None, semiring.lift(scores)
    if with_factors:
        factors = random_elements(semiring, *scores.shape, absent=0.0)
        factors[scores.isnan()] = math.nan
        segments = semiring.times(segments, factors)
    total = SegmentCRF(*weights, LENGTHS).total(semiring, factors)
    for b, length in enumerate(LENGTHS):
        products = []
        for path in segmentations(length, 3, 2):
            terms = [semiring.one(scores)]
            for before, (unit, start, end) in zip([None, *path], path, strict=False):
                terms += [semiring.lift(transitions[b, before[0], unit])] if before else []
                terms.append(segments[b, start, end - start - 1, unit])
            products.append(functools.reduce(semiring.times, terms))
        torch.testing.assert_close(total[b], semiring.sum(torch.stack(products), 0))


def test_total_over_booleans():
    scores = torch.tensor([-math.inf, 0.0])[:, None].expand(3, 4, 2, 1)
    assert SegmentCRF(scores, None, [4, 3, 0]).total(Reachable()).tolist() == [True, False, True]


QUANTITIES = {
    "entropy": lambda crf, costs: crf.entropy,
    "expectation": lambda crf, costs: crf.expectation(costs, costs[0, 0]),
    "log_prob": lambda crf, costs: crf.log_prob([[(1, 0, 2)], [(0, 0, 1), (1, 1, 3)]]),
    "nbest": lambda crf, costs: crf.nbest(3)[1],
    "total": lambda crf, costs: crf.total(SEMIRINGS["real"], costs),
}


def small_inputs():
    torch.manual_seed(0)
    shapes = ((2, 3, 2, 2), (2, 2), (2, 3, 2, 2))
    return [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_first_and_second_derivatives(kernels, quantity):
    def compute(scores, transitions, costs):
        return QUANTITIES[quantity](SegmentCRF(scores, transitions, [2, 3]), costs + scores)

    assert torch.autograd.gradcheck(compute, small_inputs(), fast_mode=True)
    assert torch.autograd.gradgradcheck(compute, small_inputs(), fast_mode=True)


def test_fourth_derivatives(kernels):
    def hessian_product(scores, transitions, direction):
        total = SegmentCRF(scores, transitions, [2, 3]).log_partition.square().sum()
        (gradient,) = torch.autograd.grad(total, scores, create_graph=True)
        return torch.autograd.grad(gradient, scores, direction * scores, create_graph=True)[0]

    assert torch.autograd.gradcheck(hessian_product, small_inputs(), fast_mode=True)
    assert torch.autograd.gradgradcheck(hessian_product, small_inputs(), fast_mode=True)


@pytest.mark.parametrize("product", ["hvp", "vhp"])
def test_hessian_products_stay_in_the_compiled_kernel(monkeypatch, product):
    scores, transitions, direction = small_inputs()
    monkeypatch.delattr("asrstruct.kernels.plain.chain._forward")
    found = getattr(torch.autograd.functional, product)(
        lambda s: SegmentCRF(s, transitions).log_partition.sum(), scores, direction
    )[1]
    up, down = (SegmentCRF(scores + e * direction, transitions).marginals for e in (1e-6, -1e-6))
    torch.testing.assert_close(found, (up - down) / 2e-6)
