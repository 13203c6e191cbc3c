import functools
import math

import pytest
import torch
from example_semirings import SEMIRINGS, Reachable, random_elements
from torch.testing import assert_close

from asrstruct.semiring import EntropySemiring, KBestSemiring, LogSemiring, VectorSemiring

each_semiring = pytest.mark.parametrize("semiring", SEMIRINGS.values(), ids=SEMIRINGS)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("semiring", [*SEMIRINGS.values(), Reachable()], ids=[*SEMIRINGS, "bool"])
def test_laws(semiring):
    a, b, c = (random_elements(semiring, 200, absent=0.5) for _ in range(3))
    plus, times, zero, one = semiring.plus, semiring.times, semiring.zero(a), semiring.one(a)
    assert_close(plus(a, b), plus(b, a))
    assert_close(plus(plus(a, b), c), plus(a, plus(b, c)))
    assert_close(times(times(a, b), c), times(a, times(b, c)))
    assert_close(times(a, plus(b, c)), plus(times(a, b), times(a, c)))
    assert_close(times(plus(a, b), c), plus(times(a, c), times(b, c)))
    for same in (plus(a, zero), times(a, one), times(one, a)):
        assert_close(same, a)
    for nothing in (times(a, zero), times(zero, a)):
        assert_close(nothing, zero.expand_as(a))


@each_semiring
@pytest.mark.parametrize("count", [0, 1, 5])
@pytest.mark.parametrize("dim", [1, -2])
def test_sum_is_repeated_plus(semiring, count, dim):
    values = random_elements(semiring, 2, count, 3)
    zero = semiring.zero(values).expand(2, 3, *semiring.shape)
    assert_close(semiring.sum(values, dim), functools.reduce(semiring.plus, values.unbind(1), zero))


def two_steps(semiring, weights):
    first, second = semiring.sum(semiring.lift(weights), -1)
    return semiring.times(first, second)


@pytest.mark.parametrize("k", [1, 2, 7, 40])
def test_k_best_matches_sorting(k):
    weights = torch.randn(2, 6).round(decimals=1)
    ranked = (weights[0, :, None] + weights[1]).flatten().sort(descending=True).values.tolist()
    assert two_steps(KBestSemiring(k), weights).tolist() == (ranked + [-math.inf] * k)[:k]


def test_k_best_gradients_mark_different_paths_that_tie():
    paths = torch.func.jacrev(lambda w: two_steps(KBestSemiring(5), w))(torch.zeros(2, 2))
    assert len(paths[:4].unique(dim=0)) == 4
    assert (paths[:4].sum(-1) == 1).all()
    assert not paths[4].any()


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_entropy_matches_its_definition(offset):
    weights = torch.randn(2, 6) + offset
    paths = (weights[0, :, None].double() + weights[1]).flatten()
    entropy = torch.special.entr(paths.softmax(0)).sum()
    expected = torch.stack([paths.logsumexp(0), entropy]).float()
    assert_close(two_steps(EntropySemiring(), weights), expected)


@each_semiring
def test_derivatives_with_absent_paths(semiring):
    absent = torch.zeros(2, 3, 4, dtype=torch.float64)
    absent[0, 0] = absent[:, 1, 2] = -math.inf

    def totals(weights):
        return two_steps(semiring, weights + absent).nan_to_num(neginf=0.0)

    weights = torch.randn_like(absent).requires_grad_()
    assert torch.autograd.gradcheck(totals, weights, fast_mode=True)
    assert torch.autograd.gradgradcheck(totals, weights, fast_mode=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: KBestSemiring(0), "k must be at least 1"),
        (lambda: KBestSemiring(2.0), "k must be an integer"),
        (lambda: VectorSemiring(-1), "size must be at least 1"),
        (lambda: VectorSemiring(2, LogSemiring), "base must be a Semiring instance"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
