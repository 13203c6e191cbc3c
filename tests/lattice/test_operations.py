from collections import Counter
from dataclasses import replace
from itertools import pairwise

import kaldialign
import numpy as np
import pytest
from scipy.special import softmax
from word_graphs import all_paths, described, random_lattice, words_of

from asrstruct.errors import InputError
from asrstruct.lattice import (
    Lattice,
    arc_posteriors,
    best_path,
    confusion_network,
    frame_posteriors,
    nbest,
    oracle_error,
    prune_lattice,
    timed_words,
)

SEEDS = range(60)


def weighed_paths(lattice):
    paths = all_paths(lattice)
    return paths, np.array([lattice.weights[arcs].sum() for arcs in paths])


def alternatives(*sentences):
    """Separate paths, each a probability and (word, end time) pairs. All end at the same time."""
    arcs, times, symbols = [], [0.0, sentences[0][-1][1]], ["", *"abcdx"]
    for probability, *words in sentences:
        nodes = [0, *range(len(times), len(times) + len(words) - 1), 1]
        times += [end for _, end in words[:-1]]
        for (source, target), (word, _) in zip(pairwise(nodes), words, strict=True):
            arcs.append((source, target, symbols.index(word), np.log(probability) * (not source)))
    sources, targets, labels, graph = zip(*arcs, strict=True)
    return Lattice.from_arcs(sources, targets, labels, symbols, [0] * len(arcs), graph, 0, 1, times)


@pytest.mark.parametrize(("scale", "applied"), [(None, 0.5), (1.0, 1.0), (0.0, 0.0)])
def test_posteriors_of_arcs_and_frames_match_enumeration(scale, applied):
    for lattice in map(random_lattice, SEEDS):
        paths, weights = weighed_paths(lattice)
        expected, by_frame = np.zeros(len(lattice.labels)), Counter()
        for arcs, probability in zip(paths, softmax(applied * weights), strict=True):
            expected[arcs] += probability
        np.testing.assert_allclose(arc_posteriors(lattice, scale), expected)
        frames = np.rint(lattice.times * 100).astype(int)
        for arc in np.flatnonzero(lattice.labels):
            for frame in range(frames[lattice.sources[arc]], frames[lattice.targets[arc]]):
                by_frame[lattice.labels[arc], frame] += expected[arc]
        found = frame_posteriors(lattice, 100, scale)
        assert list(zip(found.labels, found.frames, strict=True)) == sorted(by_frame)
        assert found.posteriors.tolist() == pytest.approx([by_frame[k] for k in sorted(by_frame)])


@pytest.mark.parametrize("beam", [0.0, 1.0, 4.0, np.inf])
def test_pruning_keeps_the_arcs_of_paths_within_the_beam(beam):
    for lattice in map(random_lattice, SEEDS):
        paths, weights = weighed_paths(lattice)
        close = [paths[i] for i in np.flatnonzero(weights >= weights.max() - beam)]
        pruned = prune_lattice(lattice, beam)
        assert pruned.weights.tolist() == lattice.weights[sorted(set().union(*close))].tolist()
        everything = described(lattice)
        assert all(row in everything for row in described(pruned))
        assert pruned.name == lattice.name


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("n", [1, 4, 1000])
def test_nbest_lists_the_best_path_of_each_best_word_sequence(n, tied):
    for seed in SEEDS:
        lattice, best = random_lattice(seed, tied=tied), {}
        paths, weights = weighed_paths(lattice)
        for index in np.argsort(-weights):
            best.setdefault(words_of(lattice, paths[index]), weights[index])
        found = nbest(lattice, n)
        assert [path.weight for path in found] == pytest.approx(list(best.values())[:n])
        assert len({path.words for path in found}) == len(found)
        assert found[0] == best_path(lattice)
        for path in found:
            assert path.arcs.tolist() in paths
            assert path.weight == pytest.approx(best[path.words])
            total = 0.5 * path.acoustic + 2 * path.graph - lattice.word_penalty * len(path.words)
            assert path.weight == pytest.approx(total)


def test_nbest_does_not_enumerate_paths_that_spell_the_same_words():
    sources = np.arange(3000).repeat(2)
    labels, scores = np.zeros(6000, int), np.zeros(6000)
    labels[:2], labels[-2:] = (1, 2), (1, 2)
    lattice = Lattice.from_arcs(
        sources, sources + 1, labels, ("", "a", "b"), scores, scores, 0, 3000
    )
    assert sorted("".join(path.words) for path in nbest(lattice, 10)) == ["aa", "ab", "ba", "bb"]


def test_the_oracle_error_is_the_least_of_any_path():
    for seed in range(200):
        lattice, rng = random_lattice(seed), np.random.default_rng(seed)
        reference = rng.choice(list("abcd"), rng.integers(0, 6)).tolist()
        errors = {
            words: kaldialign.align(reference, list(words), "*")
            for words in {words_of(lattice, arcs) for arcs in all_paths(lattice)}
        }
        errors = {words: sum(a != b for a, b in pairs) for words, pairs in errors.items()}
        least, words = oracle_error(lattice, " ".join(reference).upper())
        assert least == errors[words] == min(errors.values())


@pytest.mark.parametrize("times", ["given", "none", "backwards"])
def test_a_confusion_network_spells_every_path_and_keeps_each_words_expected_count(times):
    for seed in SEEDS:
        lattice = random_lattice(seed, timed=times != "none")
        if times == "backwards":
            lattice = replace(lattice, times=lattice.times[::-1])
        slots = confusion_network(lattice).slots
        for arcs in all_paths(lattice):
            remaining = iter(slots)
            for word in words_of(lattice, arcs):
                assert any(word in slot.posteriors for slot in remaining)
        for slot in slots:
            values = list(slot.posteriors.values())
            assert sum(values) == pytest.approx(1) and values == sorted(values, reverse=True)
            assert (slot.times is None) == (times == "none")
        for label, word in enumerate(lattice.symbols[1:], 1):
            count = arc_posteriors(lattice)[lattice.labels == label].sum()
            assert sum(slot.posteriors.get(word, 0) for slot in slots) == pytest.approx(count)


def test_the_consensus_can_be_a_sentence_that_no_path_spells():
    lattice = alternatives(
        (0.4, ("a", 0.5), ("b", 1.0)),
        (0.35, ("c", 0.4), ("d", 1.0)),
        (0.25, ("a", 0.6), ("d", 1.0)),
    )
    assert best_path(lattice).words == ("a", "b")
    assert confusion_network(lattice).decode() == ("a", "d")
    assert confusion_network(replace(lattice, times=None)).decode() == ("a", "d")
    assert timed_words(lattice) == [
        ("a", 0.0, 0.5, pytest.approx(0.65)),
        ("b", 0.5, 1.0, pytest.approx(0.4)),
    ]
    first, second = timed_words(lattice, consensus=True)
    assert (second.word, second.confidence) == ("d", pytest.approx(0.6))
    assert first.end == pytest.approx(second.start) and 0.48 < first.end < 0.54


def test_an_unlikely_insertion_does_not_split_a_words_mass():
    lattice = alternatives(
        (0.5, ("a", 0.5), ("b", 1.0)),
        (0.3, ("a", 0.45), ("b", 1.0)),
        (0.2, ("x", 0.1), ("a", 0.55), ("b", 1.0)),
    )
    assert [word.confidence for word in timed_words(lattice)] == pytest.approx([1, 1])
    assert confusion_network(lattice).slots[0].posteriors == pytest.approx({"": 0.8, "x": 0.2})


@pytest.mark.parametrize("consensus", [False, True])
def test_timed_words_are_in_order_with_confidences_in_range(consensus):
    for lattice in map(random_lattice, SEEDS):
        found = timed_words(lattice, consensus)
        words = confusion_network(lattice).decode() if consensus else best_path(lattice).words
        assert tuple(word.word for word in found) == words
        bounds = [time for word in found for time in (word.start, word.end)]
        assert bounds == sorted(bounds)
        assert all(0 < word.confidence <= 1 for word in found)


def test_a_lattice_without_words_gives_empty_results():
    lattice = Lattice.from_arcs([], [], [], [""], [], [], 0, 0, [0.0])
    assert best_path(lattice).words == confusion_network(lattice).decode() == ()
    assert timed_words(lattice) == timed_words(lattice, consensus=True) == []
    assert oracle_error(lattice, "a b") == (2, ())
    assert len(frame_posteriors(lattice, 100).frames) == 0


def test_impossible_arcs_are_never_chosen():
    lattice = alternatives((0.5, ("a", 0.5), ("b", 1.0)), (0.5, ("c", 0.5), ("d", 1.0)))
    lattice = replace(lattice, acoustic=np.where(lattice.labels == 2, -np.inf, 0.0))
    assert [path.words for path in nbest(lattice, 5)] == [("c", "d")]
    assert confusion_network(replace(lattice, times=None)).decode() == ("c", "d")
    assert len(prune_lattice(lattice, 100).labels) == 2
    with pytest.raises(InputError, match="no finite total"):
        best_path(replace(lattice, acoustic=lattice.acoustic - np.inf))


def test_bad_arguments_are_named():
    lattice = random_lattice(0, timed=False)
    for call, message in [
        (lambda: timed_words(lattice), "'u0' has no times"),
        (lambda: frame_posteriors(lattice, 0), "frame_rate"),
        (lambda: nbest(lattice, 0), "n must be"),
        (lambda: prune_lattice(lattice, -1), "beam"),
        (lambda: arc_posteriors(lattice, np.nan), "scale"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
