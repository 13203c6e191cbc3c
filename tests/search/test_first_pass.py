"""With nothing pruned, the first pass must give every path once, with its exact weight."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from enumeration import log_sum, segmentations
from toys import PRONUNCIATIONS, TEXT, first_pass, inventory

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.mbr import Mbr
from asrstruct.evaluation.word_errors import count_errors
from asrstruct.lattice import Lattice, LatticeBatch, best_path
from asrstruct.scorespace.features.lattice_posteriors import segment_posteriors
from asrstruct.search import estimate_ngram
from asrstruct.search.decision_rule import apply_rule
from asrstruct.search.first_pass import SearchStatus
from asrstruct.search.settings import DecisionRule, Pruning
from asrstruct.segmental import segment_scores
from asrstruct.spaces.export import word_lattice

RULE, WORDS, CPU = DecisionRule(0.5, 1.25, 0.25), list(PRONUNCIATIONS), torch.device("cpu")
LM = estimate_ngram(TEXT, 3, WORDS)
LENGTHS, TRANSCRIPTS = torch.tensor([5, 4, 2, 0]), [[0, 2], [1, 1], [], []]


def emissions_of(seed, frames=5):
    torch.manual_seed(seed)
    return 2 * torch.randn(4, frames, inventory().num_pdfs, dtype=torch.float64)


def draw(emissions, lengths=LENGTHS, transcripts=TRANSCRIPTS, given=None, rule=RULE, **settings):
    search, grammar = first_pass(**settings)
    rows = len(lengths)
    space, troubles = search.lattices(
        [grammar] * rows, emissions[:rows], lengths, rule, transcripts, given
    )
    assert troubles == [SearchStatus.NONE] * rows
    return apply_rule(space, space.likelihoods(emissions, search.units.topology(CPU)), rule)


def all_paths(emissions, length):
    """(word segments, weight) of every segmentation of one utterance."""
    scores = segment_scores(emissions[None], inventory().hmms, max_duration=max(length, 1))[0]
    for path in segmentations(length, length, 4):
        spoken = [segment for segment in path if segment[0] < 3]
        text = ["<s>", *(WORDS[word] for word, _, _ in spoken), "</s>"]
        weight = RULE.lm_weight * sum(LM.log_prob(text[i], text[:i]) for i in range(1, len(text)))
        weight += RULE.scale * sum(float(scores[a, b - a - 1, unit]) for unit, a, b in path)
        if weight > -math.inf:
            yield spoken, weight - RULE.penalty * len(spoken)


def said(path):
    return [word for word, _, _ in path]


@pytest.mark.parametrize("method", ["recursion", "products"])
def test_an_unpruned_lattice_matches_enumeration_under_a_trigram(method):
    emissions = emissions_of(0)
    space = draw(emissions, method=method)
    risks = Mbr(cost="exact_words")(space)
    for b, transcript in enumerate(TRANSCRIPTS):
        paths, weights = zip(*all_paths(emissions[b], int(LENGTHS[b])), strict=True)
        right = [w for path, w in zip(paths, weights, strict=True) if said(path) == transcript]
        errors = [count_errors([*map(str, transcript)], [*map(str, said(p))]).errors for p in paths]
        assert float(space.total()[b]) == pytest.approx(log_sum(weights), abs=1e-4)
        assert float(space.reference().total()[b]) == pytest.approx(log_sum(right), abs=1e-4)
        assert space.best_words()[b] == paths[np.argmax(weights)]
        expected = np.exp(np.array(weights) - log_sum(weights)) @ errors
        assert float(risks[b]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_pruning_keeps_the_best_path_and_adds_the_reference(seed):
    emissions, tight = emissions_of(seed), Pruning(1.0, 0.0, 1000)
    full, space = draw(emissions), draw(emissions, pruning=tight)
    assert len(space.scores) < len(full.scores) / 2
    assert space.best_words() == full.best_words()
    assert space.reference().best_words() == full.reference().best_words()
    assert (Cml()(space) > -1e-5).all()
    unaided = draw(emissions, transcripts=None, pruning=tight)
    assert (unaided.total() < space.total() - 1e-6).any()


def test_a_reference_may_serve_only_to_count_errors():
    emissions, tight = emissions_of(0), Pruning(0.0, 0.0, 1000)
    added, apart = (draw(emissions, pruning=tight, add_references=x) for x in (True, False))
    torch.testing.assert_close(
        apart.total(), draw(emissions, transcripts=None, pruning=tight).total()
    )
    assert apart.reference().best_words() == added.reference().best_words()
    best = zip(TRANSCRIPTS, map(said, apart.best_words()), strict=True)
    errors = [count_errors([*map(str, right)], [*map(str, found)]).errors for right, found in best]
    risk = Mbr(cost="exact_words", temperature=100.0)
    assert (risk(apart) / 100).tolist() == pytest.approx(errors) and any(errors)
    assert risk(added).sum() < risk(apart).sum() - 10


def test_a_reference_that_cannot_fit_has_no_path():
    space = draw(emissions_of(0), transcripts=[[2, 2, 2], [1], [1], [1]])
    assert space.reference().total().isfinite().tolist() == [False, True, True, False]


def chain(words, times):
    labels = [WORDS.index(word.lower()) + 1 if word.lower() in WORDS else 4 for word in words]
    nodes, zeros = np.arange(len(times)), np.zeros(len(words))
    symbols = ("", "AB", "B", "BA", "OTHER")
    return Lattice(nodes[:-1], nodes[1:], np.array(labels), symbols, zeros, zeros, np.array(times))


@pytest.mark.parametrize("shift", [0, 1])
def test_given_words_may_move_by_the_shift(shift):
    emissions, given = emissions_of(1, 6), [chain(["BA", "B", "OTHER"], [0.0, 0.03, 0.05, 0.06])]
    space = draw(emissions, torch.tensor([6]), None, given, shift=shift)
    moves = list(itertools.product(range(-shift, shift + 1), repeat=2))
    allowed = {(w, a + i, b + j) for w, a, b in [(2, 0, 3), (1, 3, 5)] for i, j in moves}
    weights = [weight for path, weight in all_paths(emissions[0], 6) if allowed.issuperset(path)]
    assert float(space.total()) == pytest.approx(log_sum(weights), abs=1e-4)

    spans = {2: range(3), 1: range(3, 5), 3: ()}
    found = segment_posteriors(space, given, first_pass()[0])
    for _, start, extent, unit, mean in zip(*space.segments, found, strict=True):
        frames = range(start, start + extent + 1)
        assert float(mean) == pytest.approx(np.mean([f in spans[int(unit)] for f in frames]))


def test_phone_arcs_sum_to_their_words_when_boundaries_move_freely():
    emissions, given = emissions_of(2, 8), [chain(["BA", "BA", "B"], [0.0, 0.03, 0.07, 0.08])]
    arguments = (emissions, torch.tensor([8]), None, given, replace(RULE, scale=1.0))
    words, phones = (draw(*arguments, shift=7, arcs=arcs) for arcs in ("words", "phones"))
    # Unscaled, a word's likelihood is the sum over its cuts. The penalty stays one for each word.
    torch.testing.assert_close(phones.total(), words.total())
    assert len(phones.best_path()[0]) >= len(phones.best_words()[0]) > 0


@pytest.mark.parametrize("seed", range(3))
def test_phone_arcs_hold_each_words_best_alignment(seed):
    emissions = emissions_of(seed)
    space = draw(emissions, arcs="phones")
    sharp = draw(emissions, arcs="phones", shift=5)
    torch.testing.assert_close(space.total(maximum=True), sharp.total(maximum=True))
    assert [said(path) for path in space.reference().best_words()] == TRANSCRIPTS


@pytest.mark.parametrize("arcs", ["words", "phones"])
def test_exported_lattices_keep_the_paths_and_their_weights(arcs):
    space = draw(emissions_of(3), arcs=arcs, shift=1)
    for b, path in enumerate(space.best_words()):
        lattice = word_lattice(space, b, WORDS, 100)
        assert float(LatticeBatch([lattice]).total()) == pytest.approx(
            float(space.total()[b]), abs=1e-4
        )
        if arcs == "words":
            best = best_path(lattice)
            assert list(best.words) == [WORDS[word] for word in said(path)]
            assert list(best.times) == [(start / 100, end / 100) for _, start, end in path]
