import functools

import pytest
import torch
from example_semirings import SEMIRINGS, random_elements
from torch.testing import assert_close

from asrstruct.semiring import (
    LogSemiring,
    RangeProducts,
    RealSemiring,
    fold,
    matmul,
    reduce,
    scan,
)

each_semiring = pytest.mark.parametrize("semiring", SEMIRINGS.values(), ids=SEMIRINGS)
LOG = LogSemiring()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def in_turn(matrices, semiring):
    return functools.reduce(lambda a, b: matmul(a, b, semiring), matrices.unbind(1))


class Counting(RealSemiring):
    """Counts the calls of ``times``, and the products of numbers in them."""

    calls = terms = 0

    def times(self, left, right):
        self.calls += 1
        self.terms += (left * right).numel()
        return left * right


@each_semiring
@pytest.mark.parametrize("frames", [1, 4, 11])
def test_every_order_of_evaluation_agrees(semiring, frames):
    matrices, start = random_elements(semiring, 2, frames, 3, 3), random_elements(semiring, 1, 3)
    prefixes = torch.stack([in_turn(matrices[:, : t + 1], semiring) for t in range(frames)], 1)
    assert_close(scan(matrices, semiring), prefixes)
    assert_close(reduce(matrices, semiring), prefixes[:, -1])
    assert_close(fold(start, matrices, semiring), matmul(start, prefixes[:, -1], semiring))


@each_semiring
def test_no_frames_give_the_identity(semiring):
    nothing, start = random_elements(semiring, 2, 0, 3, 3), random_elements(semiring, 2, 1, 3)
    assert_close(matmul(start, reduce(nothing, semiring), semiring), start)
    assert_close(fold(start, nothing, semiring), start)
    assert scan(nothing, semiring).shape == nothing.shape


def test_scan_has_logarithmic_depth_and_linear_work():
    semiring = Counting()
    scan(torch.rand(1024, 1, 1), semiring)
    assert semiring.calls <= 20
    assert semiring.terms < 2 * 1024


@each_semiring
@pytest.mark.parametrize("frames", [1, 8, 11])
def test_all_ranges(semiring, frames):
    matrices = random_elements(semiring, 2, frames, 2, 2)
    initial, final = random_elements(semiring, frames, 2), random_elements(semiring, 2, 1, 2)
    pairs = torch.triu_indices(frames + 1, frames + 1, 1)
    starts, ends = pairs[:, torch.randperm(pairs.shape[1])]
    spans = zip(starts, ends, strict=True)
    expected = torch.stack([in_turn(matrices[:, s:e], semiring) for s, e in spans], 1)
    ranges = RangeProducts(matrices, semiring)
    assert_close(ranges.products(starts, ends), expected)
    expected = matmul(initial[starts, None], expected, semiring)
    expected = matmul(expected, final[:, :, :, None], semiring)[:, :, 0, 0]
    assert_close(ranges.scores(starts, ends, initial, final), expected)


def test_ranges_take_the_shape_of_their_boundaries():
    ranges = RangeProducts(torch.randn(2, 9, 3, 3), LOG)
    grid = ranges.products([[0], [1]], [5, 6, 7])
    assert grid.shape == (2, 2, 3, 3, 3)
    assert_close(grid[:, 1, 2], ranges.products(1, 7))
    assert ranges.scores([], [], torch.zeros(3), torch.zeros(3)).shape == (2, 0)


def test_ranges_around_an_arc_share_their_work():
    semiring, states, near = Counting(), 4, torch.arange(-5, 6)
    ranges = RangeProducts(torch.rand(300, states, states), semiring)
    semiring.terms = 0
    ranges.scores(40 + near[:, None], 250 + near, torch.ones(states), torch.ones(states))
    assert semiring.terms <= 22 * 8 * states**2 + 121 * states


def test_derivatives(kernels):
    def everything(matrices, vector):
        results = (
            fold(vector, matrices, LOG),
            scan(matrices, LOG),
            reduce(matrices, LOG),
            RangeProducts(matrices, LOG).scores([0, 1, 1], [3, 5, 4], vector, vector),
        )
        return torch.cat([result.flatten() for result in results])

    inputs = [torch.randn(*s, dtype=torch.float64, requires_grad=True) for s in ((5, 2, 2), (1, 2))]
    assert torch.autograd.gradcheck(everything, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(everything, inputs, fast_mode=True)


def test_meta_tensors():
    matrices = torch.empty(7, 2, 2, device="meta")
    assert scan(matrices, LOG).is_meta
    assert RangeProducts(matrices, LOG).products([0, 1], [7, 4]).is_meta


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: scan(m[0], LOG), r"matrices must be \(..., frames, states, states\)"),
        (lambda m: reduce(m[:, :1], LOG), "matrices must be square"),
        (lambda m: fold(torch.zeros(1, 3), m, LOG), "start must have 2 columns"),
        (lambda m: fold(m[0].double(), m, LOG), "start must be torch.float32"),
        (lambda m: RangeProducts(m, LOG).products([2], [2]), r"start < end <= 5, not \(2, 2\)"),
        (lambda m: RangeProducts(m, LOG).products([-1], [2]), "0 <= start"),
        (lambda m: RangeProducts(m, LOG).products([0], [6]), "end <= 5"),
        (lambda m: RangeProducts(m, LOG).products([0.5], [2]), "starts must be integers"),
        (lambda m: RangeProducts(m, LOG).products([0, 1], [2, 3, 4]), "ends.*must broadcast"),
        (lambda m: RangeProducts(m, LOG).scores(0, 1, m[0, 0], m[0]), "final must broadcast"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(torch.zeros(5, 2, 2))
