from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize
from toy_heads import FEATURES, NOTHING_PRUNED, setting

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.margin import Margin
from asrstruct.heads.linearising import flat_gradient
from asrstruct.learning.adam import CumulativeL1
from asrstruct.learning.cutting_plane import CuttingPlane
from asrstruct.learning.full_batch import Lbfgs, Rprop
from asrstruct.learning.objective import Objective
from asrstruct.learning.one_slack import OneSlack, Plane
from asrstruct.learning.perceptron import Perceptron

FEW = {name: FEATURES[name] for name in ("likelihood", "bias", "duration")}


def objective(criterion, l1=0.0, l2=1.0, pruning=NOTHING_PRUNED, trained=False, features=FEW):
    head, gather = setting(pruning, features, trained)
    penalties = SimpleNamespace(l1=l1, l2=l2)
    return Objective(head, criterion, [gather(), gather()], penalties, recentre=trained)


def run(solver, own, epochs):
    return list(islice(solver.epochs(own), epochs))


def assert_optimal(own, tolerance):
    offsets = own.offsets
    gradient, zero = own.without_l1(offsets)[1], offsets == 0
    assert np.abs(gradient + own.l1 * np.sign(offsets))[~zero].max() < tolerance
    assert (np.abs(gradient[zero]) <= own.l1 + tolerance).all()
    if own.l1:
        assert (np.abs(gradient[zero]) > 0.01).any()


@pytest.mark.parametrize("l1", [0.0, 0.3])
@pytest.mark.parametrize("solver", [Lbfgs(30), Rprop(50, 0.03)])
def test_full_batch_solvers_reach_the_optimum_with_exact_zeros(solver, l1):
    own = objective(Cml(), l1)
    records = run(solver, own, 2)
    assert_optimal(own, 2e-3)
    value = own.with_l1(own.without_l1(own.offsets)[0], own.offsets)
    assert records[-1]["objective"] == pytest.approx(value)


def test_adam_leaves_exact_zeros_though_its_batches_are_noisy():
    torch.manual_seed(0)
    targets, centre = torch.tensor([3.0, -2.0, 0.3, -0.2, 0.0]), torch.full((5,), 7.0)
    weights = centre.clone().requires_grad_()
    optimizer = torch.optim.Adam([weights], 0.05)
    CumulativeL1(optimizer, [centre], 1.0)
    for step in range(1500):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 1500)
        weights.grad = weights.detach() - centre - targets + torch.randn(5)
        optimizer.step()
    offsets = (weights - centre).tolist()
    assert offsets[:2] == pytest.approx([2.0, -1.0], abs=0.15)
    assert offsets[2:] == [0, 0, 0]


def test_a_recentred_prior_pulls_towards_the_trained_weights():
    own = objective(Cml(), l2=1e4, trained=True)
    assert own.penalty() == 0 < own.head.penalty()
    run(Lbfgs(20), own, 1)
    assert 0 < np.abs(own.offsets).max() < 1e-2


def test_the_perceptron_averages_its_steps():
    own, steps, point = objective(Margin(3.0, outlier_loss=1.0)), [], 0.0
    for _ in range(4):
        own.move_to(point)
        point = point - 0.1 * flat_gradient(own.losses(0, Margin(0.0)).sum(), own.head)
        steps.append(point)
    own.move_to(0.0)
    run(Perceptron(0.1, False), own, 2)
    assert np.abs(steps[-1] - steps[0]).max() > 1e-3
    np.testing.assert_allclose(own.offsets, np.mean(steps, 0), atol=1e-12)


def test_the_perceptron_stops_making_mistakes_on_separable_data():
    records = run(Perceptron(0.5, False), objective(Margin(), features=FEATURES), 12)
    assert records[0]["mistakes"] > 0 == records[-1]["mistakes"]


@pytest.mark.parametrize("cache", [1, 10])
def test_one_slack_agrees_with_a_general_solver_of_the_n_slack_programme(cache):
    random, parts, rivals, dim, l2 = np.random.default_rng(0), 6, 5, 4, 0.7
    slopes = random.integers(-40, 40, (parts, rivals, dim)) / 16
    heights = random.normal(size=(parts, rivals))

    def planes(point, choice):
        return [
            Plane.through(point, (h + s @ point)[k], s[k])
            for h, s, k in zip(heights, slopes, choice, strict=True)
        ]

    def search(point):
        return planes(point, (heights + slopes @ point).argmax(1))

    start = np.zeros(dim)
    references = planes(start, [0] * parts)
    found = OneSlack(l2, parts, cache).solve(start, references, search(start), search, 1e-7, 200)

    slacks = np.eye(parts).repeat(rivals, 0)
    matrix = np.hstack([-(slopes - slopes[:, :1]).reshape(-1, dim), slacks])
    expected = minimize(
        lambda x: l2 * x[:dim] @ x[:dim] / 2 + x[dim:].sum(),
        np.zeros(dim + parts),
        constraints=LinearConstraint(matrix, (heights - heights[:, :1]).ravel()),
        method="SLSQP",
        tol=1e-12,
    )
    assert found.dual - 1e-7 <= expected.fun <= found.primal + 1e-7
    assert found.primal - found.dual < 1e-5
    np.testing.assert_allclose(found.point, expected.x[:dim], atol=3e-3)
    assert np.abs(found.point).max() > 0.05


@pytest.mark.parametrize("pruning", [None, NOTHING_PRUNED])
def test_rounds_of_the_structured_svm_close_their_gaps_and_never_rise(pruning):
    records = run(CuttingPlane(40, 1e-3, 10), objective(Margin(), pruning=pruning), 3)
    values = [record["objective"] for record in records]
    assert all(-1e-6 <= record["duality_gap"] <= 1e-3 * record["objective"] for record in records)
    assert (np.diff(values) <= 1e-6).all()


@pytest.mark.parametrize("outlier_loss", [None, 2.0])
def test_the_structured_svm_minimises_the_margin_criterion(outlier_loss):
    criterion = Margin(cost="exact_words", outlier_loss=outlier_loss)
    svm, other = objective(criterion), objective(criterion)
    records = run(CuttingPlane(40, 1e-4, 10), svm, 4)
    value = svm.without_l1(svm.offsets)[0]
    assert value <= run(Rprop(40, 0.03), other, 1)[-1]["objective"] * 1.001
    if outlier_loss is None:
        assert value == pytest.approx(records[-1]["objective"], rel=1e-4)
