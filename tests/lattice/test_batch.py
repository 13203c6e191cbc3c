import numpy as np
import pytest
import torch
from word_graphs import all_paths, random_lattice

from asrstruct.lattice import LatticeBatch, arc_posteriors, best_path
from asrstruct.semiring import KBestSemiring, RealSemiring, TropicalSemiring

LATTICES = [random_lattice(seed) for seed in range(6)]


def test_totals_match_enumeration(kernels):
    batch = LatticeBatch(LATTICES)
    semirings = (None, TropicalSemiring(), RealSemiring(), KBestSemiring(2))
    totals = zip(*(batch.total(semiring=semiring) for semiring in semirings), strict=True)
    for lattice, (log, best, real, two) in zip(LATTICES, totals, strict=True):
        weights = torch.tensor([lattice.weights[arcs].sum() for arcs in all_paths(lattice)])
        torch.testing.assert_close(log, weights.logsumexp(0))
        torch.testing.assert_close(best, weights.max())
        torch.testing.assert_close(real, weights.exp().sum())
        torch.testing.assert_close(two, weights.topk(2).values)


def test_factors_multiply_their_own_arcs():
    batch = LatticeBatch(LATTICES)
    found = batch.total(batch.graph, RealSemiring(), factors=batch.acoustic.exp())
    torch.testing.assert_close(found.log(), batch.total(batch.graph + batch.acoustic))


def test_posteriors_and_best_paths_are_those_of_each_lattice(kernels):
    batch = LatticeBatch(LATTICES)
    expected = np.concatenate([arc_posteriors(lattice, 1.0) for lattice in LATTICES])
    np.testing.assert_allclose(batch.posteriors(), expected)
    for found, path in zip(batch.best_path(), map(best_path, LATTICES), strict=True):
        assert found.arcs.tolist() == path.arcs.tolist()
        assert (found.words, found.weight) == (path.words, pytest.approx(path.weight))


def test_gradients(kernels):
    batch = LatticeBatch(LATTICES[:2])
    weights = batch.weights.requires_grad_()
    assert torch.autograd.gradcheck(batch.total, weights)
    assert torch.autograd.gradcheck(batch.posteriors, weights)
    assert torch.autograd.gradcheck(lambda w: batch.total(w, RealSemiring()), weights)


def test_each_score_gets_its_own_gradient():
    batch = LatticeBatch(LATTICES)
    scores = (batch.acoustic.requires_grad_(), batch.graph.requires_grad_())
    acoustic, graph = torch.autograd.grad(batch.total().sum(), scores)
    torch.testing.assert_close(acoustic, 0.5 * batch.posteriors())
    torch.testing.assert_close(graph, 2.0 * batch.posteriors())


def test_a_lattice_with_no_possible_path_leaves_the_others_alone(kernels):
    batch = LatticeBatch(LATTICES[:2])
    weights = batch.weights.masked_fill(batch.utterances == 0, -torch.inf).float()
    assert batch.total(weights).tolist() == [-torch.inf, pytest.approx(float(batch.total()[1]))]
    assert [path is None for path in batch.best_path(weights)] == [True, False]


def test_weights_of_another_shape_are_refused():
    with pytest.raises(ValueError, match="one for each arc"):
        LatticeBatch(LATTICES).total(torch.zeros(3))
