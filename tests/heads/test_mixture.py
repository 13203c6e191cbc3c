from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import softmax
from toy_heads import FEATURES, NOTHING_PRUNED, lattice_paths, setting

from asrstruct.heads.gate_inputs import GateInputs, input_sizes, utterance_inputs
from asrstruct.heads.gates import Gates, statistics
from asrstruct.heads.linearising import flat_weights, set_weights
from asrstruct.heads.lists import ListSettings, draw_lists
from asrstruct.heads.mixture import Mixture, Sample, joined, log_shares
from asrstruct.heads.principal_components import principal_components
from asrstruct.heads.speaker_vectors import SpeakerVectors
from asrstruct.scorespace.evidence import Speaker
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


def mixture(head, unit, samples, average="posteriors"):
    projection = np.zeros((sum(input_sizes(head.basis).values()) + 1, 1))
    projection[0] = 1.0
    own = Mixture.of(head, ListSettings(unit, 5, 50.0), GATES, projection, samples, None, average)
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


@pytest.mark.parametrize("more", [{}, {"ngrams": WordNgrams(0.5, 3, 50)}], ids=["words", "ngrams"])
def test_each_utterances_lattice_is_scored_with_its_own_mean_of_the_weights(more):
    head, gather = setting(SMALL, FEATURES | more)
    centre = flat_weights(head)
    offsets = np.random.default_rng(0).normal(size=(2, len(centre))).astype("f4")
    inputs = utterance_inputs(head.basis, gather(), gather().space)[:, :1]
    own = sample([30.0, 10.0], inputs[:, 0], offsets)
    found = lattice_paths(mixture(head, "utterance", [own], "weights")(gather()))
    shares = softmax(np.log(own.sizes) + GATES.log_predictive(own.sums, inputs), 1)
    assert np.abs(shares[0] - shares[1]).max() > 0.1
    for row, paths in enumerate(found):
        set_weights(head, centre + shares[row] @ offsets)
        (words, weights), (expected, theirs) = (
            zip(*sorted(x), strict=True) for x in (paths, lattice_paths(head(gather()))[row])
        )
        assert words == expected and weights == pytest.approx(theirs, abs=1e-3)


@pytest.mark.parametrize("far", [30.0, -1e9, 1e300, np.inf, np.nan])
@pytest.mark.parametrize("gates", [GATES, replace(GATES, variance=0.6, strength=1000.0)])
def test_an_input_far_from_all_training_data_gets_the_shared_weights(gates, far):
    own = sample([5000.0, 300.0, 0.0], [-0.2, 2.0, 0.0], np.zeros((3, 1)))
    own.sizes[2], own.sums[:, 2] = 0.1, own.sums[:, 2] + own.sums[:, 0] / 2
    *buffers, _ = joined(np.array([[1.0], [0.0]]), [own]).values()
    shares = log_shares(gates, buffers, [3], np.array([[0.0], [far]])).exp()
    assert shares[0, 2] < 1e-3 and shares[1].tolist() == pytest.approx([0, 0, 1])


@pytest.mark.parametrize("shape", [(40, 6), (6, 40), (300, 280)])
def test_principal_components_are_the_leading_ones_at_unit_variance(shape):
    random = np.random.default_rng(0)
    values = random.normal(size=(shape[0], 2)) @ random.normal(size=(2, shape[1]))
    values[:, 0] = 7.0
    matrix = principal_components(values, 3)
    points = (values - values.mean(0)) @ matrix
    np.testing.assert_allclose(points.T @ points / len(points), np.eye(2), atol=1e-8)
    assert not matrix[0].any() and not principal_components(0 * values + 7, 3).size


def test_a_speakers_vector_follows_the_voice_and_not_what_is_said():
    random = np.random.default_rng(0)
    sounds, voices = 5 * random.normal(size=(6, 8)), 0.5 * random.normal(size=(2, 8))

    def said(voice):
        shares = random.dirichlet(np.full(6, 5.0))
        frames = sounds[random.choice(6, 400, p=shares)] + voices[voice]
        return (frames + random.normal(size=frames.shape)).astype("f4")

    vectors = SpeakerVectors(8)
    vectors.fit(np.concatenate([said(n % 2)[:100] for n in range(20)]))
    found = np.stack([vectors(torch.from_numpy(said(n % 2))) for n in range(10)])
    first = (found - found.mean(0)) @ np.linalg.svd(found - found.mean(0))[2][0]
    assert (first[::2, None] * first[1::2] < 0).all()


@pytest.mark.parametrize("by_speaker", [False, True])
def test_a_gate_sees_an_utterance_or_all_of_its_speaker(by_speaker):
    head, gather = setting(SMALL)
    evidence, kinds = gather(), ["noise", "rate", "speaker", "hidden"]
    inputs = GateInputs(head.basis, kinds, by_speaker)
    inputs.vectors.fit(evidence.features[head.basis.base].flatten(0, 1).numpy())
    frames = [
        {n: x[row, :end] for n, x in evidence.features.items()} for row, end in [(0, 9), (1, 6)]
    ]

    def seen(evidence):
        of_paths = utterance_inputs(head.basis, evidence, evidence.space)
        return inputs(evidence, of_paths, np.arange(2))

    alone = seen(evidence)
    assert [*inputs.sizes] == kinds and alone.shape == (2, sum(inputs.sizes.values()))
    for part in np.split(alone, np.cumsum([*inputs.sizes.values()])[:-1], 1):
        assert np.isfinite(part).all() and (part[0] != part[1]).any()
    together = seen(replace(evidence, speakers=lambda: [Speaker(frames.copy, {})] * 2))
    pooled = np.average(alone, 0, [9, 6])
    np.testing.assert_allclose(together, [pooled, pooled] if by_speaker else alone, atol=1e-6)


def test_on_a_ctc_model_the_gate_hears_speakers_unless_it_is_to_see_scores():
    gate = Gates(None, None, 0, 0.6, 1000.0, by=None)
    assert (gate.suited_to(True).by, gate.suited_to(True).kinds) == ("speaker", [])
    assert (gate.suited_to(False).by, gate.suited_to(False).kinds) == ("utterance", ["noise"])
    assert replace(gate, scores=2).suited_to(True).by == "utterance"
    assert replace(gate, by="utterance").suited_to(True).kinds == ["scores"]
