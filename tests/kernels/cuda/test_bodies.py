"""The Triton bodies against the plain ones: on a GPU, or on the CPU under Triton's interpreter."""

import math
import random

import pytest
import torch
from enumeration import random_hmm
from triton_bodies import DEVICE, NUMPY_REMARKS, agree, body, integers, topology, weights

from asrstruct.kernels.cuda.self_check import CASES, check
from asrstruct.kernels.structures import Chain, Segments
from asrstruct.segmental.hmm_set import Hmm, HmmSet

pytestmark = NUMPY_REMARKS


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("kernel", CASES)
def test_the_self_check_passes(kernel):
    check(kernel, body("cuda", kernel), body("plain", kernel), DEVICE, torch.float32)


def test_scores_of_any_topology_ignore_the_padding(monkeypatch):
    monkeypatch.setattr(body("cuda", "segments"), "_MAX_PROGRAMS", 2)
    rng = random.Random(1)
    hmms, lengths = topology([random_hmm(rng, 3) for _ in range(4)]), integers([3, 0, 5])
    emissions = weights(3, 5, 4)
    emissions[0, 3:], emissions[1] = math.nan, math.inf
    scores, _ = agree("segments", lambda b, e: b.all_scores(e, hmms, lengths, 7), emissions)
    assert scores.isfinite().any()


@pytest.mark.parametrize("states", [1, 30, 70])
def test_scores_with_each_size_of_tile(states):
    everywhere = dict.fromkeys(range(states), -1.0)
    arcs = [(state, (state * 7 + 1) % states, -0.5) for state in range(states)]
    hmms = topology([Hmm([s % 4 for s in range(states)], everywhere, everywhere, arcs)])
    agree("segments", lambda b, e: b.all_scores(e, hmms, integers([18]), 3), weights(1, 18, 4))


@pytest.mark.skipif(DEVICE.type == "cuda", reason="a compiled kernel keeps its constants")
def test_small_tiles_where_triton_has_no_gather(monkeypatch):
    tiles = body("cuda", "segment_tiles")
    monkeypatch.setattr(tiles, "SHUFFLED_STATES", tiles.tl.constexpr(0))
    hmms = HmmSet.left_to_right(2, 3).topology(DEVICE)
    agree("segments", lambda b, e: b.all_scores(e, hmms, integers([6]), 4), weights(1, 6, 6))


def test_a_unit_without_arcs_lasts_one_frame():
    hmms = topology([Hmm([0], {0: 0.0}, {0: 0.0})])
    emissions = weights(1, 3, 1, impossible=0)
    scores, _ = agree("segments", lambda b, e: b.all_scores(e, hmms, integers([3]), 2), emissions)
    assert scores[0, :, :, 0].isfinite().tolist() == [[True, False]] * 3


def test_badly_matching_states_survive_in_float32():
    hmms = HmmSet.left_to_right(1, 3).topology(DEVICE)
    emissions = weights(1, 6, 3, impossible=0) - 300 * torch.arange(3, device=DEVICE)

    def scores(body, emissions):
        return body.all_scores(emissions, hmms, integers([6]), 6)

    agree("segments", scores, emissions, dtype=torch.float32, tolerance=1e-3)


def test_huge_emissions_that_tie_leave_each_frame_an_occupancy_of_one():
    emissions = torch.full((1, 6, 2), -1e30, device=DEVICE, requires_grad=True)
    hmms = HmmSet.left_to_right(1, 2).topology(DEVICE)
    body("cuda", "segments").all_scores(emissions, hmms, integers([6]), 6)[0, 0, 5].backward()
    torch.testing.assert_close(emissions.grad.sum(2), torch.ones(1, 6, device=DEVICE))


def test_a_nan_emission_reaches_exactly_the_segments_over_it():
    emissions = weights(1, 4, 1, impossible=0)
    emissions[0, 2] = math.nan
    hmms = HmmSet.left_to_right(1, 1).topology(DEVICE)
    scores = body("cuda", "segments").all_scores(emissions, hmms, integers([4]), 2)
    assert scores[0, :, :, 0].isnan().nonzero().tolist() == [[1, 1], [2, 0], [2, 1]]


@pytest.mark.parametrize("order", [1, 2])
def test_listed_scores_broadcast_and_repeat(order):
    hmms, lengths = HmmSet.left_to_right(2, 2).topology(DEVICE), integers([40, 35])
    listed = ([[0], [1], [0]], [[33], [33], [33]], [0, 1, 3], [1, 0, 1])
    segments = Segments(*map(integers, listed))

    def scores(body, emissions):
        return body.listed_scores(emissions, hmms, lengths, segments)

    agree("segments", scores, weights(2, 40, 4), order=order)


@pytest.mark.parametrize("states", [3, 70])
def test_state_sums_and_their_second_derivatives(states):
    rng = random.Random(2)
    ring = [(state, (state + step) % states, -0.5) for state in range(states) for step in (0, 1)]
    hmms = topology([random_hmm(rng, 3), Hmm([s % 3 for s in range(states)], {0: 0}, {1: 0}, ring)])
    columns, emissions = torch.arange(len(hmms.pdfs), device=DEVICE) % 5, weights(1, 4, 3)

    def squares(body, values):
        return body.state_sums(values, columns, emissions, hmms, integers([3]), 3).square()

    sums, *_ = agree("segments", squares, weights(1, 4, 5, impossible=0), order=2)
    assert sums.any()


def test_learned_hmm_weights_get_their_gradients():
    hmms = HmmSet.left_to_right(1, 2).topology(DEVICE)

    def scores(body, emissions, arcs):
        return body.all_scores(emissions, hmms._replace(weights=arcs), integers([4]), 3)

    agree("segments", scores, weights(1, 4, 2, impossible=0), hmms.weights)


def test_the_backward_pass_keeps_only_the_emissions():
    hmms, saved = HmmSet.left_to_right(1, 4).topology(DEVICE), []
    emissions = weights(1, 5, 4).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        body("cuda", "segments").all_scores(emissions, hmms, integers([5]), 5)
    assert [tensor.shape for tensor in saved] == [emissions.shape]


def chain_weights(batch, frames, durations, units):
    shapes = ((batch, frames, durations, units), (batch, frames), (batch, units + 1, units + 1))
    return [weights(*shape) for shape in shapes]


def log_partition(lengths):
    return lambda body, *tensors: body.log_partition(Chain(*tensors, integers(lengths)))


def marginals(lengths):
    def compute(body, *tensors):
        return torch.cat([p.flatten() for p in body.marginals(Chain(*tensors, integers(lengths)))])

    return compute


def expectation(lengths):
    def compute(body, *tensors):
        costs = [(tensor.detach() * 3).cos() for tensor in tensors]
        return body.expectation(Chain(*tensors, integers(lengths)), costs)

    return compute


def entropy(lengths):
    return lambda body, *tensors: body.entropy(Chain(*tensors, integers(lengths)))


@pytest.mark.parametrize("quantity", [log_partition, marginals, expectation, entropy])
def test_chains_ignore_the_padding(quantity):
    scores, gaps, transitions = chain_weights(3, 3, 4, 2)
    scores[0, 2:], scores[0, 1, 1:], gaps[0, 2:], scores[1] = math.nan, math.inf, math.nan, math.nan
    agree("chain", quantity([2, 0, 3]), scores, gaps, transitions)


@pytest.mark.parametrize("quantity", [log_partition, marginals])
def test_second_derivatives_where_the_gaps_are_part_of_the_scores(quantity):
    scores, _, transitions = chain_weights(1, 3, 2, 2)

    def compute(body, scores, transitions):
        return quantity([3])(body, scores, scores[:, :, 0, -1], transitions)

    agree("chain", compute, scores, transitions, order=2)


@pytest.mark.parametrize(("frames", "durations", "units"), [(7, 3, 2), (2, 1, 130)])
@pytest.mark.parametrize("tied", [False, True])
def test_best_paths_with_gaps_ties_and_no_path(frames, durations, units, tied):
    tensors = [x.round() if tied else x for x in chain_weights(4, frames, durations, units)]
    tensors[2][3] = -math.inf
    chain = Chain(*tensors, integers([frames, 0, frames - 1, frames]))
    tables = body("plain", "chain").forward_tables(chain, True)
    found, expected = (body(kind, "chain").backtrace(chain, tables) for kind in ("cuda", "plain"))
    assert torch.equal(found, expected) and (found >= 0).any()


def test_more_units_than_one_block_of_terms():
    agree("chain", marginals([1]), *chain_weights(1, 1, 9, 66))


def test_more_durations_than_one_block_of_terms():
    chain = Chain(*chain_weights(1, 67, 67, 1), integers([67]))
    found, expected = (body(kind, "chain").counts(chain) for kind in ("cuda", "plain"))
    torch.testing.assert_close(found, expected)
    assert found[0][0, 0, 64:].any()


@pytest.mark.parametrize("score", [1e30, -1e30])
def test_huge_scores_that_tie_share_the_probability(score):
    scores = torch.full((1, 5, 1, 4), score, device=DEVICE)
    gaps, transitions = scores.new_full((1, 5), -math.inf), scores.new_zeros(1, 5, 5)
    found, _ = body("cuda", "chain").marginals(Chain(scores, gaps, transitions, integers([5])))
    torch.testing.assert_close(found, torch.full_like(scores, 0.25))


@pytest.mark.parametrize("maximum", [False, True])
def test_a_nan_score_leaves_only_its_own_utterance_without_a_total(maximum):
    scores, gaps, transitions = (x.nan_to_num(neginf=0.0) for x in chain_weights(2, 2, 2, 2))
    scores[0, 1, 0, 0] = math.nan
    chain = Chain(scores, gaps, transitions, integers([2, 2]))
    totals = body("cuda", "chain").forward_tables(chain, maximum).entry[:, 2, -1]
    assert totals.isfinite().tolist() == [False, True]


def test_totals_of_float32_scores_are_summed_in_float64():
    scores, gaps, transitions = (tensor.float() for tensor in chain_weights(1, 4, 1, 2))
    inputs = (scores - 1e6, gaps - 1e6, transitions)
    total, _ = agree("chain", log_partition([4]), *inputs, dtype=torch.float32, tolerance=1e-5)
    expected = log_partition([4])(body("plain", "chain"), *inputs)
    assert total.item() == pytest.approx(expected.item(), abs=1e-5)


@pytest.mark.parametrize("name", ["log_matmul", "max_matmul"])
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (40, 3, 3, 3), (2, 7, 20, 23), (0, 2, 2, 2)])
def test_products(name, shape):
    batch, rows, inner, columns = shape
    left, right = weights(batch, rows, inner, impossible=0.3), weights(1, inner, columns)

    def product(body, left, right):
        return getattr(body, name)(left, right.expand(batch, -1, -1))

    agree("matmul", product, left, right)


def test_second_derivatives_of_a_matrix_times_itself():
    agree("matmul", lambda body, matrix: body.log_matmul(matrix, matrix), weights(2, 3, 3), order=2)


@pytest.mark.parametrize(("name", "shares"), [("log_matmul", [0.5, 0.5]), ("max_matmul", [1, 0])])
def test_tied_huge_terms_share_a_gradient_of_one(name, shares):
    left = torch.full((1, 1, 2), -1e30, device=DEVICE, requires_grad=True)
    getattr(body("cuda", "matmul"), name)(left, torch.zeros(1, 2, 1, device=DEVICE)).backward()
    assert left.grad.flatten().tolist() == shares


def test_empty_requests_give_empty_results():
    hmms, kernel = HmmSet.left_to_right(2, 2).topology(DEVICE), body("cuda", "segments")
    for batch, frames in [(0, 3), (2, 0)]:
        emissions, lengths = weights(batch, frames, 4).requires_grad_(), integers([0] * batch)
        scores = kernel.all_scores(emissions, hmms, lengths, 2)
        listed = kernel.listed_scores(emissions, hmms, lengths, Segments(*[integers([])] * 4))
        chain = Chain(scores, weights(batch, frames), emissions.new_zeros(batch, 3, 3), lengths)
        totals = body("cuda", "chain").log_partition(chain)
        (totals.sum() + listed.sum()).backward()
        assert scores.shape == (batch, frames, 2, 2) and totals.tolist() == [0.0] * batch
        assert emissions.grad.shape == emissions.shape
