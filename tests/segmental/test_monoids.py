import itertools
import math
import random

import pytest
import torch
from enumeration import random_hmm, state_paths
from example_semirings import SEMIRINGS, Reachable, TwoByTwo
from torch.testing import assert_close

from asrstruct.kernels.structures import Segments
from asrstruct.segmental import (
    Hmm,
    HmmSet,
    frame_matrices,
    listed,
    listed_segment_scores,
    segment_scores,
)
from asrstruct.segmental.listed_costs import cheaper_method
from asrstruct.semiring import (
    EntropySemiring,
    LogSemiring,
    RangeProducts,
    RealSemiring,
    TropicalSemiring,
    fold,
    matmul,
    reduce,
    scan,
)

METHODS = ("recursion", "products")
REAL = RealSemiring()


def all_segments(batch, units, frames):
    spans = list(itertools.combinations(range(frames + 1), 2))
    return [(b, v, *span) for b in range(batch) for v in range(units) for span in spans]


def random_case(seed, frames=4):
    rng = random.Random(seed)
    generator = torch.Generator().manual_seed(seed)
    emissions = torch.randn(2, frames, 3, generator=generator, dtype=torch.float64)
    emissions[0, 1, 2], emissions[1, -1] = -math.inf, math.nan
    segments = all_segments(2, 4, frames)
    rng.shuffle(segments)
    return emissions, [random_hmm(rng, 3) for _ in range(4)], segments, [frames, frames - 1]


@pytest.mark.parametrize("semiring", [*SEMIRINGS.values(), Reachable()], ids=[*SEMIRINGS, "bool"])
@pytest.mark.parametrize("seed", range(2))
def test_every_route_matches_enumeration(semiring, seed):
    emissions, hmms, segments, lengths = random_case(seed)
    weights = torch.full((len(segments), 3**4), -math.inf, dtype=torch.float64)
    for row, (b, v, start, end) in zip(weights, segments, strict=True):
        paths = state_paths(hmms[v], emissions[b, start:end]) if end <= lengths[b] else []
        for column, (_, weight) in enumerate(paths):
            row[column] = weight
    expected, hmms = semiring.sum(semiring.lift(weights), 1), HmmSet(hmms)

    for method in METHODS:
        options = {"semiring": semiring, "method": method}
        assert_close(listed_segment_scores(emissions, hmms, segments, lengths, **options), expected)
    b, v, start, end = torch.tensor(segments).T
    dense = segment_scores(emissions, hmms, lengths, 5, semiring=semiring)
    assert_close(dense[b, start, end - start - 1, v], expected)
    assert_close(dense[:, :, 4], semiring.zero(emissions).expand_as(dense[:, :, 4]))

    matrices, initial, final = frame_matrices(emissions, hmms, lengths, semiring=semiring)
    ranges = RangeProducts(matrices, semiring).scores(start, end, initial, final)
    fits = end <= torch.tensor(lengths)[b]
    assert_close(ranges[b, v, torch.arange(len(b))][fits], expected[fits])
    assert_close(fold(initial, matrices, semiring)[1, :, 0, -1], dense[1, 0, 2])


def test_weights_are_multiplied_in_path_order():
    class Sheared(TwoByTwo):
        def lift(self, weights):
            shear = torch.stack([weights, weights**2], -1).nan_to_num(0, 0, 0).diag_embed().flip(-1)
            return super().lift(weights) + shear

    semiring, hmms = Sheared(), HmmSet([Hmm([0], {0: -0.1}, {0: -0.7}, [(0, 0, -0.3)])])
    emissions = torch.tensor([[[0.5], [1.0], [-2.0]]])
    path = torch.tensor([-0.1, 0.5, -0.3, 1.0, -0.3, -2.0, -0.7])
    expected = torch.linalg.multi_dot(semiring.lift(path).unbind())
    for method in METHODS:
        score = listed_segment_scores(
            emissions, hmms, (0, 0, 0, 3), semiring=semiring, method=method
        )
        assert_close(score, expected)


class TestTheMonoidsReport:
    """Van Dalen and Gales (2013), by equation. The weights of frames 3 and 4 are made up."""

    @pytest.fixture
    def features(self):
        arcs = [(0, 0, math.log(0.8)), (0, 1, math.log(0.2)), (1, 1, math.log(0.5))]
        hmms = HmmSet([Hmm([0, 1], {0: 0.0}, {1: math.log(0.5)}, arcs)])
        emissions = torch.tensor([[[1.2, 1.0], [0.5, 0.4], [0.3, 0.9], [0.1, 0.7]]]).log()
        matrices, initial, final = frame_matrices(emissions, hmms, semiring=REAL)
        return matrices[0, 0], initial[0], final[0]

    def test_the_frame_matrix_22_and_the_end_weights_24(self, features):
        matrices, initial, final = features
        assert_close(matrices[1], torch.tensor([[0.4, 0.1, 0], [0, 0.2, 0.2], [0, 0, 0]]))
        assert (initial.tolist(), final.tolist()) == ([[1, 0, 0]], [[0, 0, 1]])

    def test_the_forward_weights_11(self, features):
        matrices, initial, _ = features
        expected = torch.tensor([[[0.96, 0.24, 0]], [[0.384, 0.144, 0.048]]])
        assert_close(fold(initial, matrices[:1], REAL), expected[0])
        assert_close(fold(initial, matrices[:2], REAL), expected[1])
        assert_close(matmul(initial, scan(matrices, REAL)[:2], REAL), expected)

    def test_extending_a_segment_both_ways_16(self, features):
        f = features[0]
        middle = f[1] @ f[2]
        expected = torch.stack([middle, f[0] @ middle, middle @ f[3], f[0] @ middle @ f[3]])
        assert_close(RangeProducts(f, REAL).products([1, 0, 1, 0], [3, 3, 4, 4]), expected)
        assert_close(reduce(f, REAL), expected[-1])

    def test_a_scan_from_each_start_gives_all_segments_20(self, features):
        ranges = RangeProducts(features[0], REAL)
        for start in range(4):
            expected = ranges.products(start, range(start + 1, 5))
            assert_close(scan(features[0][start:], REAL), expected)

    def test_the_word_score_25(self, features):
        matrices, initial, final = features
        assert RangeProducts(matrices, REAL).scores(0, 2, initial, final) == pytest.approx(0.048)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["log", "tropical", "entropy"])
def test_derivatives(method, name):
    emissions, hmms, segments, lengths = random_case(0)

    def finite_scores(emissions):
        options = {"semiring": SEMIRINGS[name], "method": method}
        scores = listed_segment_scores(emissions, HmmSet(hmms), segments, lengths, **options)
        return scores.nan_to_num(neginf=0.0)

    assert torch.autograd.gradcheck(finite_scores, emissions.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(finite_scores, emissions, fast_mode=True)


@pytest.mark.parametrize("spread", [1, 100])
def test_the_methods_agree_in_float32_around_arcs(spread):
    torch.manual_seed(0)
    emissions = (spread * torch.randn(2, 150, 15)).requires_grad_()
    arcs = torch.tensor([[0, 2, 3, 70], [0, 2, 60, 90], [0, 2, 120, 147], [1, 0, 50, 58]])
    shifts = torch.tensor([(0, 0, s, e) for s in range(-3, 4) for e in range(-3, 4)])
    seed, results = torch.rand(4, 49) / 49, []
    for method in METHODS:
        hmms, segments = HmmSet.left_to_right(3, 5), arcs[:, None] + shifts
        scores = listed_segment_scores(emissions, hmms, segments, [148, 100], method=method)
        results.append((scores, *torch.autograd.grad(scores, emissions, seed)))
    assert_close(*results, rtol=1e-5, atol=2e-5 * spread)


@pytest.mark.parametrize(
    ("states", "duration", "semiring", "expected"),
    [
        (16, 50, None, "_recursion_scores"),
        (2, 15000, None, "product_scores"),
        (2, 500, TropicalSemiring(), "product_scores"),
    ],
)
def test_the_cheaper_method_is_chosen(monkeypatch, states, duration, semiring, expected):
    called = []
    for name in ("_recursion_scores", "product_scores"):
        monkeypatch.setattr(listed, name, lambda *_, n=name: called.append(n) or torch.zeros(1000))
    segments = [(0, 0, start, start + duration) for start in range(0, 15000, 15)]
    hmms = HmmSet.left_to_right(1, states)
    listed_segment_scores(torch.zeros(1, 30000, states), hmms, segments, semiring=semiring)
    assert called == [expected]


def test_many_units_on_few_pdfs_do_not_count_against_the_recursion():
    """As when each word of a lattice has an HMM for its own neighbours."""
    count = 5000
    hmms = HmmSet.left_to_right(count, 9).topology(torch.device("cpu"))
    hmms = hmms._replace(pdfs=hmms.pdfs % 50)
    units = torch.arange(count)
    segments = Segments(units % 10, units % 3000, torch.full_like(units, 20), units)
    assert cheaper_method(torch.zeros(10, 3100, 50), hmms, segments, LogSemiring()) == "recursion"


def test_no_segments():
    emissions = torch.zeros(1, 3, 2, requires_grad=True)
    scores = listed_segment_scores(
        emissions, HmmSet.left_to_right(1, 2), [], semiring=EntropySemiring()
    )
    assert scores.shape == (0, 2)
    assert not torch.autograd.grad(scores.sum(), emissions)[0].any()


@pytest.mark.parametrize("method", METHODS)
def test_meta_tensors(method):
    emissions, hmms, segments, lengths = random_case(0)
    emissions, hmms = emissions.to("meta").requires_grad_(), HmmSet(hmms)
    listed_segment_scores(emissions, hmms, segments, lengths, method=method).sum().backward()
    assert emissions.grad.is_meta
    assert all(part.is_meta for part in frame_matrices(emissions, hmms, lengths))


@pytest.mark.parametrize(
    ("segments", "options", "message"),
    [
        ([(0, 0, 1)], {}, r"segments must be \(..., 4\)"),
        ([(0, 0, 1, 2), (0, 0)], {}, "segments must be an array of integers"),
        ([(0, 0, 1, 2.0)], {}, "segments must be integers"),
        ([(1, 0, 1, 2)], {}, "0 <= utterance < 1"),
        ([(0, -1, 1, 2)], {}, "0 <= unit < 2"),
        ([(0, 0, 2, 2)], {}, r"start < end <= 4, not .* \(0, 0, 2, 2\)"),
        ([(0, 0, 2, 5)], {}, "end <= 4"),
        ([(0, 0, 1, 2)], {"method": "fast"}, "method must be"),
        ([(0, 0, 1, 2)], {"semiring": RealSemiring}, "semiring must be"),
    ],
)
def test_bad_arguments_are_named(segments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        listed_segment_scores(torch.zeros(1, 4, 2), HmmSet.left_to_right(2, 1), segments, **options)


def test_requests_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr("asrstruct.kernels.memory.available_memory", lambda device: 1 << 20)
    emissions, hmms = torch.zeros(1, 20000, 40), HmmSet.left_to_right(1, 40)
    with pytest.raises(MemoryError, match=r"frame_matrices .* listed_segment_scores"):
        frame_matrices(emissions, hmms)
    segments = [(0, 0, start, 20000) for start in range(0, 20000, 16)]
    for method, other in (METHODS, METHODS[::-1]):
        with pytest.raises(MemoryError, match=f'method="{other}"'):
            listed_segment_scores(emissions, hmms, segments, method=method)
