from dataclasses import replace

import numpy as np
import pytest
from ngram_examples import random_model, word_scores

from asrstruct.errors import InputError
from asrstruct.lattice import rescore
from asrstruct.lattice.io.slf import read_slf
from asrstruct.lattice.lattice import Lattice
from asrstruct.search import estimate_ngram, read_arpa

SYMBOLS = ("", "A", "b", "c", "a", "new", "<UNK>", "unused")


def random_lattice(seed, nodes=7):
    """Each arc's acoustic score is its own number."""
    rng = np.random.default_rng(seed)
    sources = np.append(np.arange(nodes - 1), rng.integers(nodes - 1, size=nodes + 2))
    targets = sources + 1
    targets[nodes:] = np.minimum(targets[nodes:] + rng.integers(3, size=nodes + 1), nodes - 1)
    labels = rng.integers(len(SYMBOLS) - 1, size=len(sources))
    scores = np.arange(len(sources)), rng.normal(size=len(sources))
    rest = {"name": "utterance", "acoustic_scale": 0.1, "graph_scale": 2.0, "word_penalty": 3.0}
    times = np.arange(1, nodes + 1) / 10
    return Lattice.from_arcs(
        sources, targets, labels, SYMBOLS, *scores, 0, nodes - 1, times, **rest
    )


def paths(lattice, node=0):
    if node == lattice.num_nodes - 1:
        yield []
    for arc in np.flatnonzero(lattice.sources == node):
        yield from ([arc, *rest] for rest in paths(lattice, lattice.targets[arc]))


def describe(lattice, path):
    times = lattice.times[lattice.sources[path]], lattice.times[lattice.targets[path]]
    return tuple(zip(lattice.acoustic[path], lattice.labels[path], *times, strict=True))


def sentence_score(lm, lattice, path):
    return sum(word_scores(lm, [lattice.symbols[label] for label in lattice.labels[path] if label]))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(6))
def test_every_path_gets_its_exact_score(tmp_path, seed, order):
    lattice, (lm, _) = random_lattice(seed), random_model(tmp_path, seed, order)
    result, restricted = rescore(lattice, lm), lm.for_words(SYMBOLS[1:])
    expected = {
        describe(lattice, path): sentence_score(restricted, lattice, path)
        for path in paths(lattice)
    }
    found = [(describe(result, path), result.graph[path].sum()) for path in paths(result)]
    assert len(found) == len(expected)
    assert dict(found) == pytest.approx(expected, abs=1e-4)

    assert (result.sources < result.targets).all() and (np.diff(result.sources) >= 0).all()
    assert {arc for path in paths(result) for arc in path} == set(range(len(result.labels)))
    assert len(result.times) == result.num_nodes
    for field in ("symbols", "name", "acoustic_scale", "graph_scale", "word_penalty"):
        assert getattr(result, field) == getattr(lattice, field)
    assert rescore(result, lm).num_nodes == result.num_nodes


def test_a_unigram_splits_nothing_and_times_are_optional():
    lattice = replace(random_lattice(0), times=None)
    result = rescore(lattice, estimate_ngram([["a"]], 1))
    assert result.targets.tolist() == lattice.targets.tolist() and result.times is None


def test_markers_are_no_words_and_scores_stay_finite(tmp_path):
    (tmp_path / "lm").write_text("\\data\\\nngram 1=2\n\\1-grams:\n-inf a\n-1 </s>\n\\end\\\n")
    symbols, zeros = ("", "<S>", "a", "</s>"), np.zeros(3)
    lattice = Lattice.from_arcs([0, 1, 2], [1, 2, 3], [1, 2, 3], symbols, zeros, zeros, 0, 3)
    scores = rescore(lattice, read_arpa(tmp_path / "lm")).graph
    assert scores / np.log(10) == pytest.approx([0, -99, -1])


def test_the_limit_on_arcs_is_exact():
    sources, labels = np.divmod(np.arange(6 * 3), 3)
    lattice = Lattice.from_arcs(
        sources, sources + 1, labels + 1, SYMBOLS, labels, labels, 0, 6, name="utterance"
    )
    lm = estimate_ngram(np.random.default_rng(0).choice(["a", "b", "c"], (50, 20)).tolist(), 5)
    size = 3 + 9 + 27 + 81 + 243 + 243
    assert len(rescore(lattice, lm, max_arcs=size).labels) == size
    with pytest.raises(InputError, match=f"utterance: .* 5-gram would make more than {size - 1}"):
        rescore(lattice, lm, max_arcs=size - 1)


def test_sampled_paths_of_a_real_lattice(shared_data):
    lattice = read_slf(shared_data / "prompts/test/lattices/agent-user.slf.gz")
    lines = (shared_data / "prompts/train/text").read_text().splitlines()
    lm = estimate_ngram((line.split()[1:] for line in lines), 3)
    result, restricted = rescore(lattice, lm), lm.for_words(lattice.symbols[1:])
    assert result.num_nodes > lattice.num_nodes
    rng = np.random.default_rng(0)
    for _ in range(30):
        path, node = [], 0
        while node < len(result.times) - 1:
            path.append(rng.integers(*np.searchsorted(result.sources, [node, node + 1])))
            node = result.targets[path[-1]]
        assert result.graph[path].sum() == pytest.approx(sentence_score(restricted, result, path))
