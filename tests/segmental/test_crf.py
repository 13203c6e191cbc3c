import itertools
import math

import pytest
import torch
from enumeration import path_sum, segmentations

from asrstruct.kernels.dispatch import plain_kernels
from asrstruct.segmental import SegmentCRF


@pytest.mark.parametrize(("seed", "durations", "units"), [(0, 3, 2), (1, 1, 3), (2, 7, 1)])
def test_matches_enumeration(kernels, seed, durations, units):
    torch.manual_seed(seed)
    scores = 2 * torch.randn(3, 5, durations, units, dtype=torch.float64)
    scores[:, 1, 0, 0] = -math.inf
    transitions, lengths = torch.randn(units, units, dtype=torch.float64), [4, 5, 1]
    crf = SegmentCRF(scores, transitions, torch.tensor(lengths))
    for b, length in enumerate(lengths):
        paths = list(segmentations(length, durations, units))
        weights = torch.stack(
            [
                path_sum(scores, b, path)
                + sum(transitions[u[0], v[0]] for u, v in itertools.pairwise(path))
                for path in paths
            ]
        )
        marginals = torch.zeros_like(scores[b])
        for path, posterior in zip(paths, weights.softmax(0), strict=True):
            for unit, start, end in path:
                marginals[start, end - start - 1, unit] += posterior
        torch.testing.assert_close(crf.log_partition[b], weights.logsumexp(0))
        torch.testing.assert_close(crf.marginals[b], marginals)
        assert crf.best_path()[b] == paths[weights.argmax()]


@pytest.mark.parametrize("quantity", ["log_partition", "marginals"])
def test_first_and_second_derivatives(kernels, quantity):
    torch.manual_seed(0)
    inputs = [
        torch.randn(shape, dtype=torch.float64, requires_grad=True)
        for shape in ((2, 4, 2, 2), (2, 2))
    ]

    def compute(scores, transitions):
        return getattr(SegmentCRF(scores, transitions, [3, 4]), quantity)

    assert torch.autograd.gradcheck(compute, inputs)
    assert torch.autograd.gradgradcheck(compute, inputs, fast_mode=True)


@pytest.mark.parametrize("units", [5, 15, 16, 17, 32, 35])
def test_float32_kernel_matches_its_twin_in_float64(units):
    torch.manual_seed(units)
    scores, transitions = 5 * torch.randn(3, 30, 7, units) - 300, torch.randn(units, units)
    scores[0, 11:] = math.nan
    costs, lengths = torch.rand(scores.shape), [11, 30, 29]

    def run(dtype):
        inputs = [tensor.to(dtype).clone().requires_grad_() for tensor in (scores, transitions)]
        crf = SegmentCRF(*inputs, lengths)
        first = torch.autograd.grad(crf.log_partition.sum(), inputs)
        second = torch.autograd.grad((crf.marginals * costs).sum(), inputs)
        values = (crf.log_partition, crf.marginals, *first, *second)
        return [value.double() for value in values], crf.best_path()

    fast = run(torch.float32)
    with plain_kernels():
        exact = run(torch.float64)
    torch.testing.assert_close(fast[0], exact[0], rtol=1e-6, atol=1e-5)
    assert fast[1] == exact[1]


def test_no_path_and_no_frames(kernels):
    scores = torch.zeros(3, 3, 2, 1)
    scores[0, :, 0] = -math.inf
    scores.requires_grad_()
    crf = SegmentCRF(scores, None, [3, 3, 0])
    assert crf.log_partition.tolist() == pytest.approx([-math.inf, math.log(3), 0.0])
    assert [len(path) > 0 for path in crf.best_path()] == [False, True, False]
    crf.log_partition.sum().backward()
    torch.testing.assert_close(scores.grad, crf.marginals)
    assert not scores.grad[[0, 2]].any()


def test_marginals_in_inference_mode(kernels):
    with torch.inference_mode():
        marginals = SegmentCRF(torch.zeros(1, 2, 2, 1)).marginals
    torch.testing.assert_close(marginals[0, :, :, 0], torch.tensor([[0.5, 0.5], [0.5, 0.0]]))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="transitions"):
        SegmentCRF(torch.zeros(1, 3, 2, 2), torch.zeros(3, 3))
    with pytest.raises(TypeError, match="scores"):
        SegmentCRF(torch.zeros(1, 3, 2, 2, dtype=torch.long))
