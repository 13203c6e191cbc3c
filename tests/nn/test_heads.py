import copy
import math
import pickle
import random
import subprocess
import sys
from dataclasses import dataclass

import pytest
import torch
from enumeration import random_hmm, state_paths
from torch.func import functional_call

from asrstruct.extend import Feature, Prior, per_word
from asrstruct.lattice import Lattice
from asrstruct.nn.features import (
    AllLikelihoods,
    Bias,
    Derivatives,
    Duration,
    Likelihood,
    SegmentNetwork,
)
from asrstruct.nn.heads import LogLinear
from asrstruct.scorespace.features import segment_network
from asrstruct.scorespace.features.keshet import SpeakingRate
from asrstruct.segmental import Hmm, HmmSet, SegmentCRF, segment_scores

PAUSE = Hmm([4], {0: 0.0}, {0: -0.3}, [(0, 0, -0.5)])
WORDS = [
    Hmm([0, 1], {0: 0.0}, {1: -0.7}, [(0, 0, -0.6), (0, 1, -0.8), (1, 1, -0.7)]),
    Hmm([2], {0: 0.0}, {0: -0.9}, [(0, 0, -0.5)]),
    Hmm([3, 1], {0: 0.0, 1: -1.0}, {1: -0.4}, [(0, 0, -0.3), (0, 1, -1.2), (1, 1, -1.0)]),
]
LENGTHS, LONGEST = [7, 5], 4
LINEAR = [Likelihood(), AllLikelihoods(), Bias(), Duration(), Derivatives(per_unit=True)]
NETWORK = SegmentNetwork(parts=2, projection=3, width=5)


def units(silence):
    place = 0 if silence is None else silence
    return [*WORDS[:place], PAUSE, *WORDS[place:]]


def head_of(features, silence=1, trained=True, **options):
    torch.manual_seed(0)
    hmms = HmmSet(units(silence))
    head = LogLinear(hmms, LONGEST, features, silence=silence, hidden_size=3, **options).double()
    for parameter in head.parameters() if trained else ():
        parameter.data.normal_()
    return head


def frames(dtype=torch.float64):
    random = torch.Generator().manual_seed(1)
    return [torch.randn(2, 7, size, generator=random).to(dtype).requires_grad_() for size in (5, 3)]


def total(scores):
    return SegmentCRF(scores, lengths=LENGTHS).log_partition.sum()


def every_segment():
    """As rows of (utterance, unit, start, end) in no order, and as indices into the scores."""
    rows = torch.cartesian_prod(*map(torch.arange, (2, 4, 7, 8)))
    rows = rows[(rows[:, 2] < rows[:, 3]) & (rows[:, 3] <= rows[:, 2] + LONGEST)]
    utterance, unit, start, end = (rows := rows[torch.randperm(len(rows))]).T
    return rows, (utterance, start, end - start - 1, unit)


@pytest.mark.parametrize("silence", [None, 0, 2, 3])
def test_an_untrained_head_is_segment_scores(silence, kernels):
    emissions, hidden = frames(torch.float32)
    head = head_of([*LINEAR, NETWORK], silence, trained=False).float()
    expected = segment_scores(emissions, HmmSet(units(silence)), LENGTHS, LONGEST)
    assert torch.equal(head(emissions, LENGTHS, hidden), expected)


@pytest.mark.parametrize("seed", range(3))
def test_any_topology_serves(seed):
    hmms = HmmSet([random_hmm(random.Random(seed * 9 + unit), 5) for unit in range(3)])
    (emissions, hidden), features = frames(), [*LINEAR, NETWORK]
    head = LogLinear(hmms, 9, features, hidden_size=3)
    scores = head(emissions, [7, 0], hidden)
    assert torch.equal(scores, segment_scores(emissions, hmms, [7, 0], 9))


@pytest.mark.parametrize("silence", [None, 1])
def test_weights_times_vectors_are_the_scores(silence):
    (emissions, hidden), head = frames(), head_of(LINEAR, silence)
    rows, places = every_segment()
    rows, places = rows[:40], tuple(axis[:40] for axis in places)
    scores = head(emissions, LENGTHS, hidden)[places]
    products = head.vectors(emissions, rows, LENGTHS, hidden) @ head.weights()
    assert 0 < scores.isinf().sum() < 30
    torch.testing.assert_close(products, scores)
    inputs, fits = [emissions, hidden, *head.parameters()], scores.isfinite()
    vectors = head.vectors(emissions, rows[fits], LENGTHS, hidden)
    found = torch.autograd.grad((vectors @ head.weights()).square().sum(), inputs)
    torch.testing.assert_close(found, torch.autograd.grad(scores[fits].square().sum(), inputs))


def test_each_feature_is_a_module_for_its_own_share():
    (emissions, hidden), head = frames(), head_of([*LINEAR, NETWORK])
    shares = [feature(emissions, LENGTHS, hidden) for feature in head.features]
    assert all(x.shape == (2, 7, 4, 4) and x.isfinite().all() and x.any() for x in shares)
    plain = segment_scores(emissions, HmmSet(units(1)), LENGTHS, LONGEST)
    torch.testing.assert_close(sum(shares, plain), head(emissions, LENGTHS, hidden))
    assert head.penalty().item() == pytest.approx(
        sum(x.square().sum().item() for x in head.parameters()) / 2
    )


def test_vectors_hold_what_the_manual_says():
    features = [Likelihood(), Duration(), Derivatives()]
    (emissions, hidden), head = frames(), head_of(features, mean_durations=[2, 1, 2, 5.0])
    likelihood, duration, derivatives = (
        feature.vectors(emissions, [1, 3, 1, 5], LENGTHS, hidden) for feature in head.features
    )
    paths = list(state_paths(WORDS[2], emissions[1, 1:5].detach()))
    weights = torch.tensor([weight for _, weight in paths], dtype=torch.float64)
    relative = (weights.logsumexp(0) - emissions[1, 1:5].amax(1).sum()).item()
    assert likelihood.tolist() == pytest.approx([relative, 0, 0, relative, 0])
    offset = math.log(4 / 5) / 0.4
    square = offset**2 / 2
    assert duration.tolist() == pytest.approx([offset, square, 0, 0, offset, 0, 0, square])
    sums, inputs = torch.zeros(5, 4).double(), torch.cat([hidden[1], torch.ones(7, 1)], 1)
    for (states, _), share in zip(paths, weights.softmax(0), strict=True):
        for time, state in enumerate(states, 1):
            sums[WORDS[2].pdfs[state]] += share * inputs[time]
    torch.testing.assert_close(derivatives, sums.flatten())


def test_vectors_of_a_frozen_head_in_inference_mode_and_of_no_segments():
    (emissions, hidden), head = frames(), head_of(LINEAR)
    rows = [[[1, 0, 0, 3]], [[0, 3, 2, 7]]]
    expected = head.vectors(emissions, rows, LENGTHS, hidden)
    with torch.inference_mode():
        found = head.requires_grad_(False).vectors(emissions + 0, rows, LENGTHS, hidden + 0)
    assert torch.equal(found, expected) and not found.requires_grad
    assert found.shape == (2, 1, len(head.weights()))
    assert head.vectors(emissions, [], LENGTHS, hidden).shape == (0, len(head.weights()))


@pytest.mark.parametrize("feature", [*LINEAR, NETWORK], ids=lambda x: type(x).__name__)
def test_gradients(feature):
    (emissions, hidden), head = frames(), head_of([feature])
    names, weights = zip(*head.named_parameters(), strict=True)
    emissions.requires_grad_(not isinstance(feature, Derivatives))  # its posteriors are constants

    def function(emissions, hidden, *weights):
        weights = dict(zip(names, weights, strict=True))
        return total(functional_call(head, weights, (emissions, LENGTHS, hidden)))

    assert torch.autograd.gradcheck(function, (emissions, hidden, *weights), fast_mode=True)


def test_the_network_in_pieces_is_the_network_at_once(monkeypatch):
    (emissions, hidden), head = frames(), head_of([NETWORK])

    def results():
        scores = head(emissions, LENGTHS, hidden)
        return scores, torch.autograd.grad(total(scores), [emissions, hidden, *head.parameters()])

    expected = results()
    monkeypatch.setattr(segment_network, "_AT_ONCE", 100)
    torch.testing.assert_close(results(), expected)


def test_padding_layout_and_the_rest_of_the_batch_change_nothing():
    (emissions, hidden), head = frames(), head_of([*LINEAR, NETWORK])

    def results(emissions, hidden):
        scores = head(emissions, LENGTHS, hidden)
        return scores, torch.autograd.grad(total(scores), [emissions, hidden, *head.parameters()])

    expected = results(emissions, hidden)
    spoilt = [
        x.detach().permute(2, 1, 0).contiguous().permute(2, 1, 0) for x in (emissions, hidden)
    ]
    for tensor in spoilt:
        tensor[1, 5:] = torch.nan
    torch.testing.assert_close(results(*(x.requires_grad_() for x in spoilt)), expected)
    alone = head(emissions[1:, :5], None, hidden[1:, :5])
    torch.testing.assert_close(alone[0], expected[0][1, :5])


def test_impossible_pdfs_and_frames_give_no_nan():
    (emissions, hidden), head = frames(), head_of([*LINEAR, NETWORK])
    mask = torch.zeros(2, 7, 5, dtype=torch.bool)
    mask[0, :, 2], mask[1, 3] = True, True
    scores = head(emissions.masked_fill(mask, -torch.inf), LENGTHS, hidden)
    slopes = torch.autograd.grad(scores[scores.isfinite()].sum(), [emissions, *head.parameters()])
    assert not scores.isnan().any() and all(slope.isfinite().all() for slope in slopes)


def test_copies_precisions_and_autocast():
    (emissions, hidden), head = frames(), head_of([*LINEAR, NETWORK])
    expected, fresh = head(emissions, LENGTHS, hidden), head_of([*LINEAR, NETWORK], trained=False)
    fresh.load_state_dict(head.state_dict())
    for other in (fresh, copy.deepcopy(head), pickle.loads(pickle.dumps(head))):
        assert torch.equal(other(emissions, LENGTHS, hidden), expected)
    assert torch.equal(head(emissions.float(), LENGTHS, hidden.float()), expected)
    close = {"atol": 1e-4, "rtol": 1e-4}
    torch.testing.assert_close(head.float()(emissions, LENGTHS, hidden), expected, **close)
    single = head(emissions.float(), LENGTHS, hidden.float())
    torch.testing.assert_close(single, expected.float(), **close)
    short = [x.bfloat16() for x in (emissions, hidden)]
    with torch.autocast("cpu"):
        found = head(short[0], LENGTHS, short[1])
    assert torch.equal(found, head(short[0].float(), LENGTHS, short[1].float()))
    assert head.bfloat16()(short[0], LENGTHS, short[1]).dtype == torch.float32


@pytest.mark.slow
def test_ddp_finds_no_unused_parameter(tmp_path):
    (emissions, hidden), head = frames(), head_of([*LINEAR, Duration(0.0, 0.0), NETWORK], None)
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        wrapped = torch.nn.parallel.DistributedDataParallel(head)
        for _ in range(2):
            total(wrapped(emissions, LENGTHS, hidden)).backward()
    finally:
        torch.distributed.destroy_process_group()
    assert all(parameter.grad is not None for parameter in head.parameters())


@pytest.mark.slow
def test_compiled_code_may_call_a_head():
    (emissions, hidden), head = frames(), head_of([*LINEAR, NETWORK])

    def function(emissions):
        return head(emissions.log_softmax(2), LENGTHS, hidden).exp()

    assert torch.equal(torch.compile(function, backend="eager")(emissions), function(emissions))


def test_a_feature_of_ones_own():
    @dataclass(frozen=True)
    class FirstFrame(Feature):
        def priors(self, basis):
            return {"words": Prior((basis.word_weights, 3), 2.0)}

        def scores(self, weights, basis, evidence):
            segments = evidence.space.segments
            first = evidence.features[basis.base][segments.utterance, segments.start]
            return (per_word(weights["words"], basis, evidence) * first).sum(-1)

    (emissions, hidden), (feature,) = frames(), head_of([FirstFrame()]).features
    (weights,) = feature.parameters()
    scores = feature(emissions, None, hidden)
    torch.testing.assert_close(scores[:, :, 2, [0, 2, 3]], 2 * hidden @ weights.T)
    assert not scores[..., 1].any()


def lattice_of(arcs, times, symbols=("", "a", "b", "c")):
    sources, targets, labels = zip(*arcs, strict=True)
    zeros, seconds = [0.0] * len(arcs), [time / 50 for time in times]
    return Lattice.from_arcs(
        sources, targets, labels, symbols, zeros, zeros, 0, max(targets), seconds
    )


def test_arcs_score_as_their_segments_do(kernels):
    (emissions, hidden), head = frames(), head_of([*LINEAR, NETWORK], frame_rate=50)
    # With every segment as an arc, the network's best path is that of all segmentations.
    lattices = []
    for length in LENGTHS:
        spans = [(s, e) for s in range(length) for e in range(s + 1, min(s + LONGEST, length) + 1)]
        arcs = [(*span, label) for span in spans for label in range(4)]
        lattices.append(lattice_of([*arcs, (length, length + 1, 0)], [*range(length + 1), length]))
    scores = head(emissions, LENGTHS, hidden)
    expected = []
    for number, lattice in enumerate(lattices):
        for start, end, label in zip(lattice.sources, lattice.targets, lattice.labels, strict=True):
            pause = scores[number, start : min(end, LENGTHS[number]), 0, 1].sum()
            unit = [1, 2, 0, 3][label]
            expected.append(scores[number, start, end - start - 1, unit] if label else pause)
    found = head.arc_scores(emissions, lattices, ["b", "sil", "a", "c"], LENGTHS, hidden)
    torch.testing.assert_close(found, expected := torch.stack(expected))
    inputs = [emissions, hidden, *head.parameters()]
    slopes = (torch.autograd.grad(x.exp().sum().log(), inputs) for x in (found, expected))
    torch.testing.assert_close(*slopes)


def test_arcs_may_be_long_empty_or_slightly_late():
    (emissions, hidden), head = frames(), head_of(LINEAR, trained=False, frame_rate=50)
    lattice = lattice_of([(0, 1, 2), (0, 2, 1), (1, 2, 3)], [0, 0, 8])
    found = head.arc_scores(emissions[:1], [lattice], ["a", "", "b", "c"], None, hidden[:1])
    whole = segment_scores(emissions, HmmSet(units(1)), None, 7)[0, 0, 6]
    assert found.tolist() == pytest.approx([-math.inf, whole[0].item(), whole[3].item()])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"emissions": torch.zeros(7, 5)}, r"emissions must be \(batch, frames, pdfs\)"),
        ({"emissions": torch.zeros(2, 7, 4)}, "emissions must have .* the 5 pdfs"),
        ({"emissions": torch.zeros(2, 7, 5).long()}, "emissions must be a floating-point"),
        ({"emissions": torch.zeros(2, 7, 5, device="meta")}, "emissions must be on cpu"),
        ({"lengths": [7, 8]}, r"lengths\[1\] must lie between 0 and 7, not 8"),
        ({"lengths": [-1, 2]}, r"lengths\[0\]"),
        ({"lengths": [7]}, r"lengths must be \(batch=2\)"),
        ({"lengths": [7.0, 5.0]}, "lengths must be integers"),
        ({"hidden": None}, "hidden must be given"),
        ({"hidden": torch.zeros(2, 6, 3)}, r"hidden must be \(batch=2, frames=7, hidden_size=3\)"),
        ({"segments": [[0, 0, 0, 1], [0, 4, 0, 1]]}, r"segments\[1\] .* not \(0, 4, 0, 1\)"),
        ({"segments": [[0, 0, 3, 8]]}, r"segments\[0\]"),
        ({"segments": [[0, 0, 3]]}, r"segments must be \(..., 4\)"),
        ({"lattices": [lattice_of([(0, 1, 1)], [0, 3])]}, "one for each of 2 utterances"),
        ({"lattices": [lattice_of([(0, 1, 1)], [0, 4])] * 2}, r"lattices\[1\] ends at frame 8"),
        ({"lattices": [lattice_of([(0, 1, 1)], [2, 1])] * 2}, r"lattices\[0\] has times that"),
        ({"lattices": [lattice_of([(0, 1, 3)], [0, 1])] * 2}, r"lattices\[0\] has the word 'c'"),
        ({"lattices": [lattice_of([(0, 1, 0)], [0, 1])] * 2}, "needs a silence unit"),
        ({"lattices": [lattice_of([(0, 1, 1)], [0, 1]), "x"]}, r"lattices\[1\] must be a Lattice"),
    ],
)
def test_bad_input_is_named(change, message):
    (emissions, hidden), head = frames(), head_of([Bias()], None)
    given = {"emissions": emissions, "lengths": LENGTHS, "hidden": hidden} | change
    method = head.vectors if "segments" in change else head
    if "lattices" in change:
        method, given["words"] = head.arc_scores, ["a", "b", "x", "y"]
    with pytest.raises(ValueError, match=message):
        method(**given)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hmms": WORDS}, "hmms must be an HmmSet"),
        ({"max_duration": 0}, "max_duration must be"),
        ({"silence": 3}, "silence must be"),
        ({"mean_durations": [1, 2]}, r"mean_durations must be \(units=3\)"),
        ({"mean_durations": [1, 0, 2]}, "mean_durations must be positive"),
        ({"features": []}, "features must be a list"),
        ({"features": [Bias(), Duration]}, r"features\[1\] must be a Feature"),
        ({"features": [Derivatives()]}, "Derivatives, needs the head's hidden_size"),
        ({"features": [SpeakingRate(1.0)]}, "one segment at a time"),
        ({"features": [Bias(-1.0)]}, "no negative spread"),
    ],
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        LogLinear(**{"hmms": HmmSet(WORDS), "max_duration": 3, "features": [Bias()]} | change)


def test_a_network_has_no_vectors():
    emissions, hidden = frames()
    with pytest.raises(ValueError, match="SegmentNetwork is not linear"):
        head_of([Bias(), NETWORK]).vectors(emissions, [[0, 0, 0, 2]], LENGTHS, hidden)


@pytest.mark.slow
def test_the_modules_load_neither_hydra_nor_lightning():
    code = "import sys, asrstruct.nn.mixture; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "asrstruct" in loaded and not {"hydra", "omegaconf", "lightning"} & set(loaded.split())
