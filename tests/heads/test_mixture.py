import numpy as np
import pytest
import torch
from scipy.special import softmax
from toy_heads import FEATURES, NOTHING_PRUNED, lattice_paths, setting

from asrstruct.heads.gate_inputs import input_sizes
from asrstruct.heads.gates import Gates, statistics
from asrstruct.heads.linearising import flat_weights, set_weights
from asrstruct.heads.lists import ListSettings, draw_lists
from asrstruct.heads.mixture import Mixture, Sample
from asrstruct.scorespace.features.word_ngrams import WordNgrams
from asrstruct.search.settings import Pruning
from asrstruct.spaces.nbest import best_paths

SMALL = Pruning(5.0, 1.0, 3.0)
GATES = Gates(1, 0, 0, 0.5, 4.0)


@pytest.mark.parametrize(("size", "beam"), [(4, np.inf), (50, 3.0)])
def test_lists_hold_the_best_path_of_each_of_the_best_sentences(size, beam):
    head, gather = setting(SMALL)
    lattice = head(gather())
    for found, paths in zip(best_paths(lattice, size, beam), lattice_paths(lattice), strict=True):
        best = {}
        for words, weight in sorted(paths, key=lambda path: -path[1]):
            best.setdefault(words, weight)
        expected = {w: x for w, x in [*best.items()][:size] if x >= max(best.values()) - beam}
        assert len(expected) > 1
        assert [path.words for path in found] == [*expected]
        assert [path.weight for path in found] == pytest.approx([*expected.values()])


@pytest.mark.parametrize("boost", [None, 1.0])
def test_rows_give_the_scores_of_a_head_with_other_weights(boost, monkeypatch):
    monkeypatch.setattr("asrstruct.heads.lists._LEAST_ENTRY", 0.0)
    head, gather = setting(SMALL, FEATURES | {"ngrams": WordNgrams(0.5, 3, 50)})
    _, problems, lists = draw_lists(head, gather(), ListSettings("utterance", 4, 50.0), boost)
    offsets = np.random.default_rng(0).normal(size=len(flat_weights(head)))
    set_weights(head, flat_weights(head) + offsets)
    moved = head(gather())
    items = torch.cat([moved.scores, moved.lm_weight * moved.lm + moved.pair_scores]).detach()
    for problem, scores in zip(problems, lists.under(offsets[:, None])[0], strict=True):
        weights = np.array([items[path.items].sum() for path in problem.paths])
        assert len(weights) > 1
        np.testing.assert_allclose(scores[: len(weights)], weights - weights[0], atol=1e-4)
    if boost:
        assert [problem.paths[0].words for problem in problems] == [(0, 2), (1,)]
        assert (lists.errors[:, 1:][lists.filled[:, 1:]] > 0).all()


def mixture(head, unit, samples):
    projection = np.zeros((sum(input_sizes(head.basis).values()) + 1, 1))
    projection[0] = 1.0
    own = Mixture.of(head, ListSettings(unit, 5, 50.0), GATES, projection, samples)
    own.expert = head  # in double precision
    return own


def sample(sizes, means, offsets):
    sums = statistics(np.array(means)[:, None]) * np.array(sizes)[:, None]
    return Sample(np.array(sizes), sums, offsets.astype("f4"))


@pytest.mark.parametrize("pruning", [None, NOTHING_PRUNED])
def test_posteriors_are_averaged_over_experts_and_samples(pruning):
    head, gather = setting(pruning)
    offsets = np.random.default_rng(0).normal(size=(3, len(flat_weights(head))))
    samples = [sample([3.0, 1.0], [-0.5, 1.0], offsets[:2]), sample([4.0], [0.0], offsets[2:])]
    own = mixture(head, "utterance", samples)
    _, problems, lists = draw_lists(head, gather(), own.lists)
    gates = [3.0, 1.0] * np.exp(GATES.log_predictive(samples[0].sums, lists.inputs[:, :1]))
    shares = np.hstack([gates / gates.sum(1, keepdims=True), np.ones((2, 1))]) / 2
    expected = np.einsum("le,els->ls", shares, softmax(lists.under(offsets.T), 2))
    for problem, paths, row in zip(problems, lattice_paths(own(gather())), expected, strict=True):
        posteriors = {path.words: p for path, p in zip(problem.paths, row, strict=False)}
        assert {words: np.exp(x) for words, x in paths} == pytest.approx(posteriors, abs=1e-5)
    of_mean = softmax(np.einsum("le,els->ls", shares, lists.under(offsets.T)), 1)
    assert np.abs(of_mean - expected).max() > 0.01


@pytest.mark.parametrize("unit", ["utterance", "segment"])
def test_an_expert_at_the_centre_decides_as_the_single_one(unit):
    head, gather = setting(NOTHING_PRUNED)
    own = mixture(head, unit, [sample([1.0], [0.0], np.zeros((1, len(flat_weights(head)))))])
    space = own(gather())
    assert space.best_words() == head(gather()).best_words()
    assert space.total().tolist() == pytest.approx([0, 0], abs=1e-6)


def test_recentring_keeps_the_differences_of_experts_and_leaves_the_single_one():
    own = sample([3.0, 1.0, 0.0], [0.0] * 3, np.array([[1.0], [5.0], [0.0]]))
    assert own.recentred().offsets[:, 0].tolist() == [-1, 3, 0]


def test_segments_are_classified_one_by_one():
    head, gather = setting(NOTHING_PRUNED)
    _, problems, lists = draw_lists(head, gather(), ListSettings("segment", 5, 50.0), 1.0)
    assert [problem[:2] for problem in problems] == [(0, 0), (0, 1), (1, 0)]
    assert lists.filled[:, 1].any()
    for _, position, (first, *rivals) in problems:
        for rival in rivals:
            assert np.flatnonzero(np.not_equal(rival.words, first.words)).tolist() == [position]
