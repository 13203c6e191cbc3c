"""The log-partition on scaled numbers against the plain body, and what it leaves to the other."""

import math

import pytest
import torch

from asrstruct.kernels.cpu import chain as fast
from asrstruct.kernels.cpu.chain_scaled import ScaledSweep
from asrstruct.kernels.plain import chain as plain
from asrstruct.kernels.structures import Chain


def random_chain(frames, durations, units, spread=1.0, gaps=True):
    """Lengths of all, some and no frames, with NaN in all the padding."""
    torch.manual_seed(frames + units)
    lengths = torch.tensor([frames // 2, 0, frames])
    scores, skips, transitions = (
        spread * torch.randn(3, *shape)
        for shape in ((frames, durations, units), (frames,), (units + 1, units + 1))
    )
    scores[:, :, 1:][torch.rand_like(scores[:, :, 1:]) < 0.2] = -math.inf
    skips[torch.rand_like(skips) < (0.3 if gaps else 2)] = -math.inf
    beyond = torch.arange(frames)[:, None] + torch.arange(durations) >= lengths[:, None, None]
    scores[beyond], skips[beyond[..., 0]] = math.nan, math.nan
    return Chain(scores, skips, transitions, lengths)


def with_gradients(body, chain, dtype):
    weights = [each.to(dtype).detach().requires_grad_() for each in chain[:3]]
    total = body.log_partition(Chain(*weights, chain.lengths))
    return total, *torch.autograd.grad(total, weights, torch.tensor([-2.0, 3.0, 0.5]).double())


def left_out(chain):
    return torch.from_numpy(ScaledSweep(chain, False).totals).isnan().tolist()


def assert_matches(chain, dtype=torch.float32, error=1e-6):
    found, exact = with_gradients(fast, chain, dtype), with_gradients(plain, chain, torch.float64)
    torch.testing.assert_close(found, exact, check_dtype=False, rtol=3 * error, atol=3 * error)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "sizes",
    [(9, 1, 1), (40, 37, 1), (30, 25, 5), (24, 30, 12), (9, 4, 16), (26, 21, 20), (260, 2, 35)],
)
def test_rows_of_any_size(sizes, gaps):
    chain = random_chain(*sizes, gaps=gaps)
    assert not any(left_out(chain))
    assert_matches(chain)


def test_float64_is_as_good_as_its_rounding():
    assert_matches(random_chain(20, 7, 5, spread=50), torch.float64, 1e-12)


@pytest.mark.parametrize("offset", [-3e4, 3e3])
def test_large_sums_keep_their_small_differences(offset):
    chain = random_chain(30, 6, 5, gaps=False)
    chain.scores.add_(offset * torch.arange(1, 7)[:, None])
    assert not any(left_out(chain))
    assert_matches(chain)


def test_transitions_that_lead_only_to_unlikely_units():
    chain = random_chain(20, 4, 18, spread=60)
    chain.transitions[:, :-1, :-1].masked_fill_(torch.rand(18, 18) < 0.8, -math.inf)
    assert not any(left_out(chain))
    assert_matches(chain)


@pytest.mark.parametrize("mask", [-1e6, -1e9, -1e30, torch.finfo().min])
def test_finite_masks_stay_on_the_fast_path(mask):
    chain = random_chain(20, 6, 5)
    chain.scores[..., 1], chain.scores[:, 7], chain.gaps[:, 3] = mask, mask, mask
    chain.transitions[:, 2], chain.transitions[:, :, 3] = mask, mask
    assert not any(left_out(chain))
    assert_matches(chain)


@pytest.mark.parametrize(
    "rows", [(-math.inf, 0), (-1e7, 0), (1e7, 0), (2e6, -4e6), (-4e6, 2e6), (3e38, -3e38)]
)
def test_an_utterance_out_of_range_goes_to_the_general_sweep(rows):
    chain = random_chain(8, 1, 3, gaps=False)
    chain.scores[2, 2] += rows[0]
    chain.scores[2, 5] += rows[1]
    assert left_out(chain) == [False, False, True]
    if rows[0] < 1e38:
        assert_matches(chain)


def test_a_suffix_out_of_range_counts_after_a_prefix_that_makes_up_for_it():
    scores = torch.zeros(3, 30, 1, 2)
    scores[2, :20, 0, 1], scores[2, 20:, 0, 1] = 1.5e5, -3e5
    transitions = torch.zeros(3, 3, 3)
    transitions[:, 0, 1] = transitions[:, 1, 0] = -math.inf
    chain = Chain(scores, torch.full((3, 30), -math.inf), transitions, torch.tensor([30] * 3))
    assert fast.log_partition(chain).tolist() == pytest.approx([math.log(2)] * 3)
    assert_matches(chain)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("weights", range(3))
def test_an_undefined_weight_spoils_only_its_utterance(weights, bad):
    chain = random_chain(12, 3, 4)
    expected = with_gradients(fast, chain, torch.float32)
    chain[weights][2].view(-1)[5] = bad
    found = with_gradients(fast, chain, torch.float32)
    assert found[0][2].isnan()
    assert found[1][2].isnan().any()
    torch.testing.assert_close([x[:2] for x in found], [x[:2] for x in expected], rtol=0, atol=0)


def test_a_second_backward_pass_leaves_the_first_gradient_alone():
    chain = random_chain(12, 3, 4)
    total = fast.log_partition(chain._replace(scores=chain.scores.requires_grad_()))
    first, second = (
        torch.autograd.grad(total, chain.scores, torch.full_like(total, seed), retain_graph=True)[0]
        for seed in (1.0, 2.0)
    )
    assert first.sum() > 1
    torch.testing.assert_close(2 * first, second)
