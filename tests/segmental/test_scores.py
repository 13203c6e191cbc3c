import math
import random
import subprocess
import sys

import pytest
import torch
from enumeration import log_sum, random_hmm, state_paths
from example_semirings import TwoByTwo
from hypothesis import given, settings
from hypothesis import strategies as st

from asrstruct.kernels.dispatch import plain_kernels
from asrstruct.kernels.plain import segments as plain
from asrstruct.segmental import HmmSet, listed_segment_scores, segment_scores
from asrstruct.semiring import KBestSemiring, TropicalSemiring


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_topology_matches_enumeration(seed):
    rng = random.Random(seed)
    hmms = [random_hmm(rng, 4) for _ in range(3)]
    emissions = 3 * torch.randn(2, 5, 4, generator=torch.Generator().manual_seed(seed)).double()
    emissions[0, 2, 1] = -math.inf
    lengths = [rng.randint(0, 5), 5]
    expected = torch.full((2, 5, 4, 3), -math.inf, dtype=torch.float64)
    for b, t, d, v in torch.ones_like(expected).nonzero().tolist():
        if t + d < lengths[b]:
            paths = state_paths(hmms[v], emissions[b, t : t + d + 1])
            expected[b, t, d, v] = log_sum(weight for _, weight in paths)
    torch.testing.assert_close(segment_scores(emissions, HmmSet(hmms), lengths, 4), expected)
    with plain_kernels():
        torch.testing.assert_close(segment_scores(emissions, HmmSet(hmms), lengths, 4), expected)


def test_left_to_right_by_hand(kernels):
    emissions = torch.arange(12.0).view(1, 3, 4)
    scores = segment_scores(emissions, HmmSet.left_to_right(2, 2, 0.6), torch.tensor([3]), 3)
    assert scores[0, 0, 0, 1] == -math.inf
    assert scores[0, 1, 1, 1] == pytest.approx(6 + 11 + 2 * math.log(0.4))
    two_paths = math.log(math.exp(0 + 4 + 9) + math.exp(0 + 5 + 9))
    assert scores[0, 0, 2, 0] == pytest.approx(two_paths + math.log(0.6 * 0.4 * 0.4))


@pytest.mark.parametrize("seed", range(3))
def test_first_and_second_derivatives(kernels, seed):
    torch.manual_seed(seed)
    rng = random.Random(seed)
    hmms = HmmSet([random_hmm(rng, 3) for _ in range(4)])
    emissions = torch.randn(2, 4, 3, dtype=torch.float64, requires_grad=True)

    def finite_scores(emissions):
        return segment_scores(emissions, hmms, [4, 3], 3).nan_to_num(neginf=0.0)

    assert torch.autograd.gradcheck(finite_scores, emissions)
    assert torch.autograd.gradgradcheck(finite_scores, emissions, fast_mode=True)


@pytest.mark.parametrize(
    ("frames", "durations", "states", "spread"), [(37, 50, 5, 1), (64, 20, 1, 5), (49, 30, 8, 300)]
)
def test_float32_kernel_matches_its_twin_in_float64(frames, durations, states, spread):
    torch.manual_seed(0)
    hmms, lengths = HmmSet.left_to_right(3, states), torch.tensor([frames - 17, frames, 1])
    emissions = (spread * torch.randn(3, 3 * states, frames)).transpose(1, 2)
    emissions[0, frames - 17 :] = math.nan
    fast, exact = emissions.requires_grad_(), emissions.detach().double().requires_grad_()
    seed = torch.randn(3, frames, durations, 3)
    scores = segment_scores(fast, hmms, lengths, durations)
    with plain_kernels():
        expected = segment_scores(exact, hmms, lengths, durations)
    scores.backward(seed)
    expected.backward(seed.double())
    torch.testing.assert_close(scores.double(), expected, rtol=1e-6, atol=2e-5 * spread)
    torch.testing.assert_close(fast.grad.double(), exact.grad, rtol=1e-4, atol=5e-5 * spread)


def test_an_utterance_does_not_depend_on_its_batch():
    torch.manual_seed(0)
    emissions, hmms = torch.randn(3, 40, 6), HmmSet.left_to_right(2, 3)
    together = segment_scores(emissions, hmms, [40, 21, 33], 10)
    assert torch.equal(together[1, :21], segment_scores(emissions[1:2, :21], hmms, None, 10)[0])


@pytest.mark.parametrize("shape", [(0, 4, 2), (2, 0, 2)])
def test_empty_input(kernels, shape):
    scores = segment_scores(torch.zeros(shape), HmmSet.left_to_right(2, 1), None, 3)
    assert scores.shape == (*shape[:2], 3, 2)


@pytest.mark.parametrize(
    ("shape", "lengths", "durations", "named"),
    [
        ((4, 6), None, 3, "emissions"),
        ((1, 4, 5), None, 3, "pdfs"),
        ((1, 4, 6), [5], 3, "lengths"),
        ((1, 4, 6), [-1], 3, "lengths"),
        ((1, 4, 6), [2, 2], 3, "lengths"),
        ((1, 4, 6), [2.5], 3, "lengths"),
        ((1, 4, 6), "4", 3, "lengths"),
        ((1, 4, 6), torch.empty(1, dtype=torch.long, device="meta"), 3, "lengths"),
        ((1, 4, 6), [2], 0, "max_duration"),
        ((1, 4, 6), [2], 2.5, "max_duration"),
    ],
)
def test_bad_arguments_are_named(shape, lengths, durations, named):
    with pytest.raises((ValueError, TypeError), match=named):
        segment_scores(torch.zeros(shape), HmmSet.left_to_right(2, 3), lengths, durations)


@pytest.mark.parametrize("semiring", [None, TropicalSemiring()])
def test_a_result_that_cannot_fit_is_refused(semiring):
    hmms = HmmSet.left_to_right(2, 3)
    with pytest.raises(MemoryError, match=r"needs 29\.1 TiB .* lower max_duration"):
        segment_scores(torch.zeros(1, 4, 6), hmms, None, 10**12, semiring=semiring)


def test_the_plain_body_is_differentiable_in_the_weights():
    torch.manual_seed(0)
    hmms = HmmSet.left_to_right(2, 2).topology(torch.device("cpu"))
    emissions = torch.randn(1, 4, 4, dtype=torch.float64)

    def finite_scores(initial, final, weights):
        changed = hmms._replace(
            initial=hmms.initial + initial, final=hmms.final + final, weights=weights
        )
        return plain.all_scores(emissions, changed, torch.tensor([4]), 3).nan_to_num(neginf=0.0)

    inputs = [torch.randn(size, dtype=torch.float64, requires_grad=True) for size in (4, 4, 6)]
    assert torch.autograd.gradcheck(finite_scores, inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("semiring", [None, KBestSemiring(2)])
def test_meta_tensors(semiring):
    with torch.device("meta"):
        emissions, lengths = torch.empty(2, 5, 6, requires_grad=True), torch.tensor([5, 3])
        hmms = HmmSet.left_to_right(2, 3)
    scores = segment_scores(emissions, hmms, lengths, 3, semiring=semiring)
    scores.sum().backward()
    assert scores.shape[:4] == (2, 5, 3, 2)
    assert emissions.grad.is_meta


@pytest.mark.parametrize("semiring", [None, TwoByTwo()])
def test_autocast_inputs_are_scored_in_float32(semiring):
    torch.manual_seed(0)
    network, hmms = torch.nn.Linear(3, 4), HmmSet.left_to_right(2, 2)
    with torch.autocast("cpu"):
        emissions = network(torch.randn(1, 6, 3))
        scores = segment_scores(emissions, hmms, None, 4, semiring=semiring)
    assert emissions.dtype == torch.bfloat16
    assert torch.equal(scores, segment_scores(emissions.float(), hmms, None, 4, semiring=semiring))
    scores.nan_to_num(neginf=0.0).sum().backward()
    assert network.weight.grad.isfinite().all()


def test_inside_a_compiled_function():
    torch.manual_seed(0)
    hmms = HmmSet.left_to_right(2, 2)

    def loss(logits):
        emissions = logits.log_softmax(-1)
        listed = listed_segment_scores(emissions, hmms, [(0, 1, 1, 5)], method="products")
        return segment_scores(emissions, hmms, [5], 4).exp().sum() + listed.sum()

    compiled = torch.compile(loss, backend="aot_eager")
    for frames in (6, 9):
        logits = torch.randn(1, frames, 4, requires_grad=True)
        values = [function(logits) for function in (compiled, loss)]
        torch.testing.assert_close(*((x, *torch.autograd.grad(x, logits)) for x in values))


def test_importing_the_library_loads_no_framework():
    code = (
        "import sys, asrstruct.segmental;"
        "print(*{'hydra', 'lightning', 'torchaudio', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
