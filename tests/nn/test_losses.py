"""The losses and the decoder against enumeration, and the fused kernel against its plain twin."""

import itertools
import math
import random

import pytest
import torch
from enumeration import random_hmm, segmentations

from asrstruct.evaluation.word_errors import count_errors
from asrstruct.kernels.dispatch import plain_kernels
from asrstruct.nn import CmlLoss, Decoder, MarginLoss, MbrLoss, ops
from asrstruct.segmental import Hmm, HmmSet, segment_scores
from asrstruct.spaces.approximate_costs import anchor_costs
from asrstruct.spaces.dense import DenseSpace

DURATION, LENGTHS = 3, [5, 3, 4]
# Labels 0 then 1 can give the units 0, 1, 0 in two ways, which must count once.
WAYS = [[[0], [0, 1]], [[1, 0], [0]]]
OPTIONS = list(itertools.product([None, 2], [False, True], [None, WAYS]))


class Case:
    """Random HMMs of any topology for units 0 and 1. Unit 2 can last one frame."""

    def __init__(self, seed, silence, with_bigram, ways):
        rng = random.Random(seed)
        torch.manual_seed(seed)
        hmms = [random_hmm(rng, 4) for _ in range(2)]
        for hmm in hmms:
            hmm.initial[0], hmm.final[len(hmm.pdfs) - 1] = -0.2, -0.4
        pause = Hmm([3, 0], {0: -0.1, 1: -1.0}, {0: -0.3, 1: -0.2}, [(0, 1, -0.5), (1, 1, -0.7)])
        self.hmms, self.silence, self.ways = HmmSet([*hmms, pause]), silence, ways
        self.emissions = torch.randn(3, 5, 4, dtype=torch.float64, requires_grad=True)
        self.bigram = torch.nn.Parameter(torch.randn(4, 4).double()) if with_bigram else None
        self.options = {"silence": silence, "bigram": self.bigram, "pronunciations": ways}
        self.transcripts = [[0, 1], [1], [] if silence else [1, 0]]
        targets = torch.tensor([[*labels, -7, 99][:2] for labels in self.transcripts])
        self.rest = (targets, LENGTHS, [len(labels) for labels in self.transcripts])
        self.leaves = [x for x in (self.emissions, self.bigram) if x is not None]

    def paths(self, row):
        """(segments without silence, all segments, weight, whether it says the target)."""
        scores = segment_scores(self.emissions, self.hmms, LENGTHS, DURATION)[row].tolist()
        pairs = torch.zeros(4, 4).tolist() if self.bigram is None else self.bigram.tolist()
        choices = [self.ways[x] if self.ways else [[x]] for x in self.transcripts[row]]
        said = [list(itertools.chain(*ways)) for ways in itertools.product(*choices)]
        for path in segmentations(LENGTHS[row], DURATION, 3):
            if any(unit == self.silence and end - start > 1 for unit, start, end in path):
                continue
            spoken = [segment for segment in path if segment[0] != self.silence]
            units = [unit for unit, _, _ in spoken]
            weight = sum(scores[start][end - start - 1][unit] for unit, start, end in path)
            weight += sum(pairs[u][v] for u, v in itertools.pairwise([3, *units, 3]))
            if weight > -math.inf:
                yield spoken, path, weight, units in said

    def table(self, row):
        """Each path's weight and errors, and which say the target; None if none does."""
        paths = list(self.paths(row))
        if not any(says for *_, says in paths):
            return None
        # The alignment of a repeated unit can be a tie, so errors count from the decoder's.
        alone = (x[row : row + 1] for x in (self.emissions, *self.rest))
        reference = [x[:3] for x in Decoder(self.hmms, DURATION, **self.options).align(*alone)[0]]
        segments = DenseSpace.over(torch.tensor([5]), 5, DURATION, torch.zeros(4, 4)).segments
        costs = anchor_costs(segments, [reference], 5, 4)[0].tolist()
        errors = [
            sum(costs[s][e - s - 1][3 if unit == self.silence else unit] for unit, s, e in path)
            for _, path, _, _ in paths
        ]
        weights = torch.tensor([path[2] for path in paths], dtype=torch.float64)
        return weights, weights.new_tensor(errors), torch.tensor([path[3] for path in paths])


LOSSES = {
    "cml": (CmlLoss, {}, lambda w, e, says: w.logsumexp(0) - w[says].logsumexp(0)),
    "boosted": (
        CmlLoss,
        {"boost": 0.5},
        lambda w, e, says: (w + e / 2).logsumexp(0) - w[says].logsumexp(0),
    ),
    "margin": (MarginLoss, {"margin": 2}, lambda w, e, says: (w + 2 * e).max() - w[says].max()),
    "mbr": (
        MbrLoss,
        {"boost": 0.5, "temperature": 2},
        lambda w, e, says: 2 * ((w + e / 2) / 2).softmax(0) @ e,
    ),
}


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("seed", range(3))
def test_each_loss_is_its_sum_over_all_paths(seed, options):
    case = Case(seed, *options)
    tables = [case.table(row) for row in range(3)]
    scores = segment_scores(case.emissions, case.hmms, LENGTHS, DURATION)
    for kind, settings, formula in LOSSES.values():
        loss = kind(case.hmms, DURATION, "none", zero_infinity=True, **case.options, **settings)
        expected = [float(formula(*table)) if table else 0.0 for table in tables]
        for given in (case.emissions, scores):
            assert loss(given, *case.rest).tolist() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("options", OPTIONS)
def test_exact_errors_are_the_edit_distance_from_the_best_reference(options, monkeypatch):
    monkeypatch.setattr("asrstruct.nn.ops._LATTICE", dict.fromkeys(ops._LATTICE, 1e3))
    case = Case(1, *options)
    loss = MbrLoss(case.hmms, DURATION, "none", cost="exact", **case.options)
    for row, value in enumerate(loss(case.emissions, *case.rest).tolist()):
        paths = list(case.paths(row))
        units = [[str(segment[0]) for segment in path[0]] for path in paths]
        best = max((i for i, path in enumerate(paths) if path[3]), key=lambda i: paths[i][2])
        errors = torch.tensor([count_errors(units[best], said).errors for said in units])
        weights = torch.tensor([path[2] for path in paths], dtype=torch.float64)
        assert value == pytest.approx(float(weights.softmax(0) @ errors.double()))
    assert torch.autograd.gradcheck(
        lambda *_: loss(case.emissions, *case.rest), case.leaves, fast_mode=True
    )


def test_the_random_cases_mostly_have_a_reference():
    tables = [Case(seed, *x).table(row) for seed in range(3) for x in OPTIONS for row in range(2)]
    assert len(tables) / 2 < sum(table is not None for table in tables)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("options", [OPTIONS[0], OPTIONS[-1]])
def test_gradients(name, options):
    case, (kind, settings, _) = Case(1, *options), LOSSES[name]
    loss = kind(case.hmms, DURATION, "none", zero_infinity=True, **case.options, **settings)

    def values(*_):
        return loss(case.emissions, *case.rest)

    assert torch.autograd.gradcheck(values, case.leaves, fast_mode=True)
    if name == "cml":
        assert torch.autograd.gradgradcheck(values, case.leaves, fast_mode=True)


@pytest.mark.parametrize("options", OPTIONS)
def test_decoding_and_alignment_find_the_best_paths_and_their_posteriors(options):
    case = Case(1, *options)
    decoder = Decoder(case.hmms, DURATION, **case.options)
    decoded = decoder(case.emissions, LENGTHS)
    aligned = decoder.align(case.emissions, *case.rest)
    for row in range(3):
        paths = list(case.paths(row))
        shares = torch.tensor([path[2] for path in paths]).softmax(0).tolist()
        for found, among in ((decoded, paths), (aligned, [path for path in paths if path[3]])):
            best = max(weight for _, _, weight, _ in among)
            assert [x[:3] for x in found[row]] in [x[0] for x in among if x[2] > best - 1e-9]
            for unit, start, end, posterior, _ in found[row]:
                frames = sum(
                    share * max(min(end, last) - max(start, first), 0)
                    for share, (spoken, *_) in zip(shares, paths, strict=True)
                    for other, first, last in spoken
                    if other == unit
                )
                assert posterior == pytest.approx(frames / (end - start), abs=1e-5)
        for position, label in enumerate(case.transcripts[row]):
            units = [x.unit for x in aligned[row] if x.position == position]
            assert units in (case.ways[label] if case.ways else [[label]])


@pytest.mark.parametrize(
    ("states", "duration", "scale", "options"),
    [
        (1, 4, 1.0, {}),
        (1, 2, 300.0, {}),
        ([1] + [2, 3] * 9 + [1], 9, 30.0, {"silence": 0}),
        (1, 200, 3.0, {"bigram": True}),
        (1, 5, 3.0, {"silence": 0, "bigram": True, "pronunciations": True}),
    ],
)
def test_the_fused_kernel_agrees_with_the_plain_bodies_in_float32(states, duration, scale, options):
    """These targets span several vectors, and some barely fit, so the band is narrow."""
    torch.manual_seed(0)
    hmms, options = HmmSet.left_to_right(20, states), dict(options)
    if "bigram" in options:
        options["bigram"] = torch.nn.Parameter(torch.randn(21, 21))
    if "pronunciations" in options:
        options["pronunciations"] = [[[1 + x % 19], [1 + x // 2, 1 + x % 3]] for x in range(20)]
    loss = CmlLoss(hmms, duration, "none", zero_infinity=True, **options)
    emissions = scale * (torch.randn(5, 70, hmms.num_pdfs) - 5)
    emissions[0, 3::7, 4] = -torch.inf
    rest = (torch.randint(1, 20, (5, 40)), [70, 40, 66, 0, 70], [35, 40, 18, 0, 25])
    seeds, results = torch.rand(5), []
    for given in (emissions, emissions.double()):
        leaves = [given.requires_grad_(), *loss.parameters()]
        if given is emissions:
            values = loss(given, *rest)
        else:
            with plain_kernels():
                values = loss(given, *rest)
        results.append([values, *torch.autograd.grad(values, leaves, seeds.to(values))])
    assert (results[1][0] > 0).sum() >= 2
    for fused, plain in zip(*results, strict=True):
        torch.testing.assert_close(fused, plain.float(), rtol=1e-5, atol=2e-5 * max(scale / 10, 1))


def test_the_fused_kernel_holds_no_segment_scores(monkeypatch):
    monkeypatch.setattr("asrstruct.nn.grammar.Grammar.space", None)
    loss = CmlLoss(HmmSet.left_to_right(2, 1, self_loop=0.5), 1)
    value = loss(torch.zeros(1, 3, 2), torch.tensor([[0, 1, 1]]), [3], [3])
    assert float(value) == pytest.approx(3 * math.log(2))


@pytest.mark.parametrize("kind", [MarginLoss, MbrLoss])
def test_groups_of_utterances_give_what_the_whole_batch_does(kind, monkeypatch):
    case = Case(1, *OPTIONS[-1])
    loss = kind(case.hmms, DURATION, **case.options)

    def results():
        value = loss(case.emissions, *case.rest)
        paths = [[x[:3] for x in path] for path in loss.align(case.emissions, *case.rest)]
        return value, torch.autograd.grad(value, case.leaves), paths

    whole = results()
    monkeypatch.setattr("asrstruct.nn.grammar._GROUP_SEGMENTS", {"cpu": 1})
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    torch.testing.assert_close(results(), whole)
