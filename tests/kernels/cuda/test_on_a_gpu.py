"""The public functions on a real GPU, at sizes where a race between threads would show."""

import pytest
import torch
from toys import random_gmm, random_hybrid

from asrstruct.experiment.doctor.kernels import compare
from asrstruct.kernels.cuda.self_check import CASES
from asrstruct.kernels.dispatch import body, plain_kernels
from asrstruct.segmental import HmmSet, SegmentCRF, segment_scores

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"),
    pytest.mark.filterwarnings("error::asrstruct.kernels.dispatch.KernelFallbackWarning"),
]
DEVICES = [f"cuda:{index}" for index in range(torch.cuda.device_count())][:2] or ["cuda"]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kernel", CASES)
def test_first_use_picks_the_triton_body(kernel, dtype, device):
    pytest.importorskip("triton", reason="Triton is not installed; it has wheels for Linux")
    data = torch.zeros(1, dtype=dtype, device=device)
    with torch.inference_mode(), torch.autocast("cuda"):
        chosen = body(kernel, data)
    with plain_kernels():
        assert chosen is not body(kernel, data)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("frames", "durations", "units", "states"),
    [(200, 100, 12, 16), (300, 40, 70, 3), (90, 80, 2, 70)],
)
def test_scores_and_crf_agree_with_the_cpu(device, frames, durations, units, states):
    torch.manual_seed(0)
    hmms = HmmSet.left_to_right(units, states)
    inputs = torch.randn(4, frames, units * states), torch.randn(units, units)
    lengths = [frames, frames - 11, 1, frames - 1]

    def results(device):
        emissions, transitions = (x.to(device, torch.float64).requires_grad_() for x in inputs)
        scores = segment_scores(emissions, hmms, lengths, durations)
        crf = SegmentCRF(scores, transitions, lengths)
        totals, marginals = crf.log_partition, crf.marginals
        loss = totals.nan_to_num(neginf=0.0).sum() + marginals.square().sum()
        gradients = torch.autograd.grad(loss, (emissions, transitions))
        return [x.cpu() for x in (scores, totals, marginals, *gradients)], crf.best_path()

    expected, paths = results("cpu")
    for _ in range(3):
        found, found_paths = results(device)
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)
        assert found_paths == paths


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("kernel", CASES)
def test_large_cases_agree_with_the_plain_bodies(kernel, device):
    assert compare(kernel, torch.device(device)).startswith("Triton")


@pytest.mark.parametrize("make", [random_gmm, random_hybrid])
def test_models_agree_with_the_cpu(make):
    model, features, lengths = make().double(), torch.randn(2, 9, 3).double(), torch.tensor([9, 4])
    expected = model(features, lengths)
    torch.testing.assert_close(model.cuda()(features.cuda(), lengths.cuda()).cpu(), expected)
