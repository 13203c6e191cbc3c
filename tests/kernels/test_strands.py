"""The kernels for left-to-right units, against the plain body, at sizes that span many tiles."""

import math
import random

import numpy as np
import pytest
import torch

from asrstruct.kernels.cpu import segments as fast
from asrstruct.kernels.cpu.strand_tiles import compile_hmms
from asrstruct.kernels.plain import segments as plain
from asrstruct.kernels.structures import Segments
from asrstruct.segmental.hmm_set import Hmm, pack

PDFS, FRAMES, DURATIONS = 19, 53, 37


def random_strands(rng):
    hmm = Hmm()
    for _ in range(rng.randint(1, 3)):
        states, loops = rng.choice([1, 2, 3, 18, 40]), rng.random() < 0.8
        first, last, leave = hmm.add_chain(
            [rng.randrange(PDFS) for _ in range(states)],
            [loops * rng.uniform(0.01, 0.99) for _ in range(states)],
        )
        hmm.initial[first], hmm.final[last] = -rng.random(), leave
    return hmm


@pytest.fixture(params=[1, 3])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


def setting(seed, scale):
    torch.manual_seed(seed)
    rng = random.Random(seed)
    hmms = pack([random_strands(rng) for _ in range(4)])
    assert compile_hmms(hmms, np.float32) is not None
    emissions = scale * torch.randn(3, FRAMES, PDFS)
    emissions[torch.rand_like(emissions) < 0.02] = -torch.inf
    emissions[1, 20:] = torch.nan
    return emissions.double(), hmms, torch.tensor([FRAMES, 20, 0])


def with_gradient(function, data):
    data = data.detach().requires_grad_()
    values = function(data)
    seed = torch.rand(values.shape, generator=torch.Generator().manual_seed(0))
    return values.double(), torch.autograd.grad(values, data, seed.to(data.dtype))[0].double()


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-6), (torch.float64, 1e-13)])
@pytest.mark.parametrize(("seed", "scale"), [(0, 0.1), (1, 3.0), (2, 300.0)])
def test_scores_and_gradients(seed, scale, dtype, error, threads):
    emissions, hmms, lengths = setting(seed, scale)
    found, expected = (
        with_gradient(lambda e, body=body: body.all_scores(e, hmms, lengths, DURATIONS), data)
        for body, data in ((fast, emissions.to(dtype)), (plain, emissions))
    )
    assert expected[0].isfinite().sum() > 500
    torch.testing.assert_close(found[0], expected[0], rtol=error, atol=10 * error * (1 + scale))
    torch.testing.assert_close(found[1], expected[1], rtol=1e3 * error, atol=1e3 * error)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_state_sums(seed, listed, threads):
    emissions, hmms, lengths = setting(seed, 2.0)
    sizes = (3, FRAMES, DURATIONS, 4)
    wanted = Segments(*(torch.randint(size, (400,)) for size in sizes)) if listed else DURATIONS
    columns = torch.randint(7, hmms.pdfs.shape)
    values = torch.randn(3, FRAMES, 7, dtype=torch.float64)
    found, expected = (
        with_gradient(
            lambda v, body=body: body.state_sums(v, columns, emissions, hmms, lengths, wanted),
            values,
        )
        for body in (fast, plain)
    )
    assert expected[0].abs().max() > 1
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("size", [1e8, 1e30])
def test_huge_emissions(size):
    emissions, hmms, lengths = setting(0, size)
    scores, gradient = with_gradient(
        lambda e: fast.all_scores(e, hmms, lengths, DURATIONS), emissions.float()
    )
    expected = plain.all_scores(emissions, hmms, lengths, DURATIONS)
    torch.testing.assert_close(scores, expected, rtol=1e-5, atol=1e-4 * size)
    assert gradient.isfinite().all()


def test_a_nan_within_an_utterance_is_not_hidden():
    emissions, hmms, lengths = setting(0, 1.0)
    emissions[0, 5] = torch.nan
    scores = fast.all_scores(emissions, hmms, lengths, DURATIONS)
    assert scores[0, :6].isnan().any()
    assert not scores[0, 6:].isnan().any()


@pytest.mark.parametrize(
    "change",
    [
        lambda hmm: hmm.arcs.append((0, 2, -1.0)),
        lambda hmm: hmm.arcs.append((1, 0, -1.0)),
        lambda hmm: hmm.arcs.append((0, 1, -1.0)),
        lambda hmm: hmm.arcs.remove((1, 1, math.log(0.5))),
        lambda hmm: hmm.initial.update({1: 0.0}),
        lambda hmm: hmm.final.update({1: 0.0}),
        lambda hmm: hmm.final.clear(),
    ],
)
def test_other_topologies_are_left_to_the_general_kernel(change):
    hmm = Hmm(initial={0: 0.0}, final={2: 0.0})
    hmm.add_chain([0, 1, 2], [0.5] * 3)
    assert compile_hmms(pack([hmm]), np.float32) is not None
    change(hmm)
    assert compile_hmms(pack([hmm]), np.float32) is None


def test_subnormal_numbers_are_left_as_they_were():
    fast.all_scores(*setting(0, 1.0), 3)
    assert torch.tensor(1e-30) * 1e-10 > 0
