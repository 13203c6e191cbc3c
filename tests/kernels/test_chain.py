"""The Numba chain against its plain twin, with gaps; and graphs under any semiring."""

import functools
import math

import pytest
import torch
from enumeration import random_space, weighted_paths
from example_semirings import SEMIRINGS, random_elements

from asrstruct.kernels.cpu import chain as fast
from asrstruct.kernels.plain import chain as plain
from asrstruct.kernels.plain.dag import semiring_total
from asrstruct.kernels.structures import Chain, Dag
from asrstruct.segmental.best_path import path_weights
from asrstruct.segmental.nbest import nbest_paths


def random_chain(units, spread):
    """With a wide ``spread``, only some times can cross the transitions as a matrix product."""
    torch.manual_seed(units)
    weights = [
        spread * torch.randn(shape)
        for shape in ((3, 14, 5, units), (3, 14), (3, units + 1, units + 1))
    ]
    for each in weights:
        each[torch.rand(each.shape) < 0.15] = -math.inf
    weights[0][0, 9:] = weights[1][0, 9:] = math.nan
    return Chain(*weights, torch.tensor([9, 14, 13]))


@pytest.mark.parametrize(("units", "spread"), [(1, 1), (5, 30), (15, 1), (16, 40), (33, 2)])
def test_float32_kernel_matches_its_twin_in_float64(units, spread):
    chain = random_chain(units, spread)
    costs, seed = [torch.rand(each.shape) for each in chain[:3]], torch.randn(3).double()

    def run(body, dtype):
        weights = [each.to(dtype).clone().requires_grad_() for each in chain[:3]]
        ours = Chain(*weights, chain.lengths)
        values = [body.log_partition(ours), body.entropy(ours), body.expectation(ours, costs)]
        gradients = [torch.autograd.grad(value, weights, seed) for value in values]
        tables = [
            sweep(ours, maximum)
            for sweep in (body.forward_tables, body.backward_tables)
            for maximum in (False, True)
        ]
        return values, gradients, body.counts(ours), tables, body.backtrace(ours, tables[1])

    found, exact = run(fast, torch.float32), run(plain, torch.float64)
    torch.testing.assert_close(found, exact, check_dtype=False, rtol=1e-6, atol=1e-5)


def test_threads_change_nothing(monkeypatch):
    chain = random_chain(5, 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    alone = fast.counts(chain)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(fast.counts(chain), alone, rtol=0, atol=0)


def test_long_utterances_keep_their_posteriors_normalised():
    torch.manual_seed(0)
    scores, gaps = torch.randn(1, 20000, 1, 5) - 80, torch.full((1, 20000), -80.0)
    segments, skipped = fast.marginals(
        Chain(scores, gaps, torch.randn(1, 6, 6), torch.tensor([20000]))
    )
    assert (segments.sum((2, 3)) + skipped - 1).abs().max() < 1e-6


def test_nbest_paths_pass_through_gaps():
    space = random_space(0)
    chain = space.chain()
    found = nbest_paths(chain, fast.forward_tables(chain, True), 6)
    weights = path_weights(chain, [path for paths in found for path in paths], 6).view(3, 6)
    for b in range(3):
        best = sorted(weighted_paths(space, b), key=lambda entry: -entry[2])[:6]
        assert found[b] == [words for _, words, _ in best]
        torch.testing.assert_close(weights[b], torch.stack([entry[2] for entry in best]))


@pytest.mark.parametrize("name", SEMIRINGS)
def test_graph_totals_under_any_semiring(name):
    torch.manual_seed(0)
    semiring = SEMIRINGS[name]
    sources, targets = torch.tensor([[0, 0, 0, 2, 3, 2, 0], [2, 2, 3, 4, 4, 4, 4]])
    ends = torch.tensor([[0, 1], [4, 5]])
    dag = Dag(sources, targets, torch.tensor([0, 3, 7]), *ends, 6)
    arcs = random_elements(semiring, 7)
    paths = [[0, 3], [0, 5], [1, 3], [1, 5], [2, 4], [6]]
    products = torch.stack([functools.reduce(semiring.times, arcs[path]) for path in paths])
    expected = torch.stack([semiring.sum(products, 0), semiring.zero(arcs)])
    torch.testing.assert_close(semiring_total(arcs, dag, semiring), expected)
