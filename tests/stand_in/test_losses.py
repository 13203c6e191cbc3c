"""``asrstruct.nn`` gives on a GPU what it does on a CPU, in launches that frames do not add to."""

import warnings

import pytest
import torch
from stand_in import counts

from asrstruct import nn
from asrstruct.kernels.dispatch import KernelFallbackWarning
from asrstruct.segmental import HmmSet

pytestmark = pytest.mark.stand_in


def step(device, kind, settings, with_head, frames):
    torch.manual_seed(0)
    hmms = HmmSet.left_to_right(4, [2, 2, 2, 1])
    options = {"silence": 3, "pronunciations": [[[0], [0, 1]], [[2]]]}
    loss = kind(hmms, 6, bigram=torch.nn.Parameter(torch.randn(5, 5)), **options, **settings)
    head = nn.LogLinear(hmms, 6, [nn.Likelihood(), nn.Duration()], silence=3)
    modules = torch.nn.ModuleList([loss, head][: 1 + with_head]).to(device)
    emissions = torch.randn(2, frames, 7).to(device).requires_grad_()
    rest = torch.tensor([[0, 1], [1, 0]]).to(device), [frames, frames - 3], [2, 1]
    with warnings.catch_warnings(), counts.counting() as counted:
        warnings.simplefilter("error", KernelFallbackWarning)
        scores = head(emissions, rest[1]) if with_head else emissions
        value = loss(scores, *rest)
        gradients = torch.autograd.grad(value, [emissions, *modules.parameters()])
        paths = loss.decode(scores, rest[1]), loss.align(scores, *rest)
    assert value.device.type == device
    return [x.detach().cpu() for x in (value, *gradients)], paths, dict(counted)


def compare(*case):
    expected, found = (step(device, *case, 12)[:2] for device in ("cpu", "cuda"))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
    return [step("cuda", *case, frames)[2] for frames in (12, 60)]


@pytest.mark.parametrize(
    "case",
    [
        (nn.CmlLoss, {}, False),
        (nn.CmlLoss, {"boost": 0.5, "cost": "anchor"}, True),
        (nn.MarginLoss, {"cost": "frame"}, False),
        (nn.MbrLoss, {"cost": "exact"}, False),
    ],
)
def test_losses_heads_and_decoding(gpu, case):
    short, long = gpu(compare, *case)
    assert short["launches"] > 0
    assert long["launches"] <= short["launches"] + 40
    assert long["synchronisations"] <= short["synchronisations"] + 3
