import random

import pytest
import torch
from enumeration import random_hmm
from expectation import expectation
from torch.autograd import forward_ad

from asrstruct.segmental import HmmSet, segment_derivatives, segment_gradients, segment_scores

PDFS, FRAMES = 3, 6
SEGMENTS = [(unit, start, end) for unit in range(3) for start, end in ((0, 6), (2, 5), (4, 5))]


@pytest.fixture(params=range(2))
def case(request):
    """Gaussians of unit variance under HMMs of any topology, with their derivatives by hand."""
    torch.manual_seed(request.param)
    rng = random.Random(request.param + 3)
    hmms = [random_hmm(rng, PDFS) for _ in range(3)]
    frames, means = torch.randn(FRAMES, 1, 2).double(), torch.randn(PDFS, 2).double()

    def emit(parameters):
        return -(frames - parameters["means"]).square().sum(2) / 2

    def oracle(unit, start, end):
        hmm, own = hmms[unit], torch.eye(PDFS)[..., None]
        emissions = emit({"means": means})[start:end]
        total, first, spread = expectation(
            hmm, emissions, lambda t, s: own[hmm.pdfs[s]] * (frames[start + t] - means)
        )
        counts = expectation(hmm, emissions, lambda t, s: own[hmm.pdfs[s]].double())[1]
        return total, first, spread - counts

    return hmms, emit, means, oracle


@pytest.mark.parametrize("pdf_axis", [None, 0, -2])
def test_vectors_match_the_expectation_semiring(case, pdf_axis):
    hmms, emit, means, oracle = case
    found = segment_gradients(
        emit, {"means": means}, HmmSet(hmms), SEGMENTS, second=True, pdf_axis=pdf_axis
    )
    totals, firsts, seconds = zip(*(oracle(*segment) for segment in SEGMENTS), strict=True)
    assert torch.stack(seconds).abs().max() > 0.1
    assert found.log_likelihoods.tolist() == pytest.approx(totals)
    torch.testing.assert_close(found.first["means"], torch.stack(firsts))
    torch.testing.assert_close(found.second["means"], torch.stack(seconds))


def test_transitions_match_the_expectation_semiring(case):
    hmms, emit, means, _ = case
    found = segment_gradients(emit, {"means": means}, HmmSet(hmms), SEGMENTS, second=True)
    nothing = torch.zeros_like(found.first["transitions"][0])

    def on_arc(source, target):
        term = nothing.clone()
        term[source, -1 if target is None else target] = 1
        return term

    for index, (unit, start, end) in enumerate(SEGMENTS):
        emissions = emit({"means": means})[start:end]
        _, counts, spread = expectation(hmms[unit], emissions, lambda t, s: nothing, on_arc)
        torch.testing.assert_close(found.first["transitions"][index], counts)
        torch.testing.assert_close(found.second["transitions"][index], spread)


def test_a_directional_derivative_is_the_product_with_the_vector(kernels, case):
    hmms, emit, means, oracle = case

    def derivatives(direction):
        emissions, tangents = torch.func.jvp(emit, ({"means": means},), ({"means": direction},))
        return segment_derivatives(emissions[None], tangents[None], HmmSet(hmms), None, FRAMES)[0]

    direction = torch.randn_like(means)
    found = derivatives(direction)
    for unit, start, end in SEGMENTS:
        expected = (oracle(unit, start, end)[1] * direction).sum()
        torch.testing.assert_close(found[start, end - start - 1, unit], expected)
    assert torch.autograd.gradcheck(derivatives, direction.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda d: derivatives(d) ** 2, direction, fast_mode=True)


def test_forward_mode_autograd_gives_the_same(kernels, case):
    hmms, emit, means, _ = case
    emissions, hmms = emit({"means": means})[None], HmmSet(hmms)
    tangents = torch.randn_like(emissions)
    expected = segment_derivatives(emissions, tangents, hmms, None, 4)
    with forward_ad.dual_level():
        scores = segment_scores(forward_ad.make_dual(emissions, tangents), hmms, None, 4)
        torch.testing.assert_close(forward_ad.unpack_dual(scores).tangent, expected)
    found = torch.func.jvp(lambda e: segment_scores(e, hmms, None, 4), (emissions,), (tangents,))
    torch.testing.assert_close(found[1], expected)


def test_states_that_share_a_pdf_can_have_their_own_tangents(kernels, case):
    hmms, emit, means, _ = case
    emissions = emit({"means": means})
    firsts = [0, *torch.tensor([len(h.pdfs) for h in hmms]).cumsum(0)]
    tangents = torch.randn(FRAMES, firsts[-1], dtype=torch.float64)
    found = segment_derivatives(emissions[None], tangents[None], HmmSet(hmms), per_state=True)[0]
    for unit, start, end in SEGMENTS:
        own = tangents[start:, firsts[unit] :]
        expected = expectation(hmms[unit], emissions[start:end], lambda t, s, own=own: own[t, s])[1]
        torch.testing.assert_close(found[start, end - start - 1, unit], expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"segments": [(3, 0, 2)]}, "unit below 3"),
        ({"segments": [(0, 2, 7)]}, "end <= 6"),
        ({"segments": []}, "at least one"),
        ({"pdf_axis": 1}, r"parameters\['means'\] must have 3 pdfs"),
        ({"emit": lambda parameters: parameters["means"]}, "emit gives 2 pdfs"),
        ({"parameters": {"means": torch.ones(3, 2).long()}}, "floating-point"),
    ],
)
def test_bad_arguments_are_named(case, change, message):
    _, emit, means, _ = case
    good = {"emit": emit, "parameters": {"means": means}, "segments": [(0, 0, 2)]}
    with pytest.raises((TypeError, ValueError), match=message):
        segment_gradients(hmms=HmmSet.left_to_right(3, 1), **good | change)


def test_tangents_of_the_wrong_shape_are_named():
    with pytest.raises(ValueError, match=r"tangents must have shape \(1, 5, 6\)"):
        segment_derivatives(torch.zeros(1, 5, 6), torch.zeros(1, 5, 4), HmmSet.left_to_right(2, 3))
