import math
import random
import tracemalloc

import numpy as np
import pytest
from marking_checks import canonical, checked_costs, distance, random_graph, sequences

from asrstruct.errors import InputError
from asrstruct.lattice import Lattice, MarkingBudgetExceeded, mark_errors
from asrstruct.lattice.marking import bundling, mark_graph
from asrstruct.lattice.marking.methods import mark_phones


@pytest.fixture(params=["dominance", "banded dominance", "semiring"])
def method(request, monkeypatch):
    if request.param.startswith("banded"):
        monkeypatch.setattr(bundling, "_BANDED_FROM", 0)
    return request.param.split()[-1]


def lattice_of(sources, targets, labels, words):
    arrays = (np.array(array, np.int64) for array in (sources, targets, labels))
    return Lattice(*arrays, ("", *words), np.zeros(len(labels)), np.zeros(len(labels)))


def word_loop(length, words):
    """Any ``length`` words of ``1 .. words``."""
    sources = np.repeat(np.arange(length), words)
    return sources, sources + 1, np.tile(np.arange(1, words + 1), length)


def test_every_sequence_costs_its_word_errors(method):
    for seed in range(300):
        rng = random.Random(seed)
        words = rng.randint(1, 6)
        graph = random_graph(rng, rng.randint(1, 9), words)
        reference = [rng.randint(1, words + 1) for _ in range(rng.randint(0, 9))]
        expected = {path: distance(reference, path) for path in sequences(*graph)}
        assert checked_costs(mark_graph(*graph, reference, method=method)) == expected, seed


def test_every_sequence_costs_its_phone_errors(method):
    for seed in range(150):
        rng = random.Random(seed)
        graph = random_graph(rng, rng.randint(1, 8), 6)
        spelled = [[rng.randrange(6) for _ in range(rng.randint(0, 6))] for _ in range(7)]
        pronunciations = np.cumsum([0, *map(len, spelled)]), [p for word in spelled for p in word]
        reference = [rng.randrange(5) for _ in range(rng.choice([0, 3, 8, 15, 16, 20, 40, 70]))]
        expected = {
            path: distance(reference, [phone for word in path for phone in spelled[word]])
            for path in sequences(*graph)
        }
        marks = mark_graph(*graph, reference, pronunciations=pronunciations, method=method)
        assert checked_costs(marks) == expected, seed
        assert marks.cost([7]) == math.inf


def test_the_methods_give_one_automaton_where_paths_are_too_many_to_list():
    for seed in range(12):
        rng = random.Random(seed)
        graph = random_graph(rng, 22, 12)
        reference = [rng.randint(1, 12) for _ in range(rng.randint(10, 20))]
        first, second = (mark_graph(*graph, reference, method=m) for m in ("dominance", "semiring"))
        assert canonical(first) == canonical(second), seed


def test_bands_change_nothing(monkeypatch):
    for seed in range(10):
        rng = random.Random(seed)
        reference = [rng.randint(1, 30) for _ in range(150)]
        arcs = [(node, node + 1, word) for node, word in enumerate(reference)]
        for source in rng.sample(range(147), 25):
            arcs.append((source, source + rng.randint(1, 3), rng.randint(0, 30)))
        banded = mark_graph(*np.array(arcs).T, reference)
        with monkeypatch.context() as patch:
            patch.setattr(bundling, "_BANDED_FROM", 1000)
            assert canonical(banded) == canonical(mark_graph(*np.array(arcs).T, reference))


def test_a_result_that_outgrows_every_first_buffer():
    rng = random.Random(0)
    reference = [rng.randint(1, 6) for _ in range(16)]
    marks = mark_graph(*word_loop(16, 6), reference)
    assert len(marks.finals) > 10_000
    for _ in range(200):
        path = [rng.choice([word, rng.randint(1, 6)]) for word in reference]
        assert marks.cost(path) == distance(reference, path)


def ambiguous_graph(length):
    """Sequences of 1 and 2 with two 1s ``length`` apart, which take 2^length states to follow."""
    arcs = []
    for node in range(length):
        for first in (0, length + 1 + length * length):
            arcs += [(first + node, first + node + 1, word) for word in (0, 1, 2)]
        chain = length + 1 + node * length
        arcs += [(node, chain, 1), (chain + length - 1, length + 1 + length * length + node, 1)]
        arcs += [(at, at + 1, word) for at in range(chain, chain + length - 1) for word in (1, 2)]
    return np.array(arcs).T


def test_a_lattice_with_many_subsets():
    marks, rng = mark_graph(*ambiguous_graph(13), []), random.Random(0)
    for _ in range(200):
        path = [rng.choice([1, 2, 2]) for _ in range(26)]
        accepted = any(path[at] == path[at + 13] == 1 for at in range(13))
        assert marks.cost(path) == (26 if accepted else math.inf)


@pytest.mark.parametrize("method", ["dominance", "semiring"])
@pytest.mark.parametrize(
    ("graph", "reference"),
    [
        (ambiguous_graph(40), []),
        (word_loop(40, 8), [*range(1, 9)] * 5),
        (word_loop(3, 2), [1] * 6000),
    ],
    ids=["subsets", "columns", "reference"],
)
def test_the_budget_bounds_memory(graph, reference, method):
    mark_graph([0], [1], [1], [1] * 200)
    tracemalloc.start()
    try:
        with pytest.raises(MarkingBudgetExceeded):
            mark_graph(*graph, reference, method=method, budget=10_000_000)
        assert tracemalloc.get_traced_memory()[1] < 20_000_000
    finally:
        tracemalloc.stop()


def test_a_long_utterance_with_few_alternatives():
    reference = list(range(1, 1501))
    arcs = [(word - 1, word, word) for word in reference] + [(3, 5, 0), (700, 701, 9)]
    marks = mark_graph(*np.array(arcs).T, reference, budget=100_000_000)
    assert sorted(checked_costs(marks).values()) == [0, 1, 2, 3]


def test_too_long_a_reference_counts_as_over_budget():
    with pytest.raises(MarkingBudgetExceeded, match="at most 7,000"):
        mark_graph([0], [1], [1], [1] * 7001)


def test_words_match_in_any_case_but_keep_their_labels(method):
    lattice = lattice_of([0, 0, 1, 1], [1, 1, 2, 2], [1, 3, 4, 0], ["The", "unused", "the", "CAT"])
    marks = mark_errors(lattice, ["THE", "cat"], method=method)
    assert checked_costs(marks) == {(1, 4): 0, (3, 4): 0, (1,): 1, (3,): 1}
    assert [marks.cost(text.split()) for text in ("tHe cat", "the", "cat")] == [0, 1, math.inf]


def test_a_lexicon_gives_phone_errors(method):
    lattice = lattice_of([0, 0, 0], [1, 1, 1], [1, 2, 3], ["two", "Tea", "she", "unused"])
    lexicon = {"TWO": ["t", "u"], "Too": ["t", "u"], "tea": ["t", "i"], "she": ["T", "i"]}
    marks = mark_errors(lattice, ["too"], lexicon=lexicon, method=method)
    assert checked_costs(marks) == {(1,): 0, (2,): 1, (3,): 2}
    with pytest.raises(InputError, match=r"lacks 'ten'$"):
        mark_errors(lattice, ["ten"], lexicon=lexicon)


def test_phones_as_labels():
    for seed in range(60):
        rng = random.Random(seed)
        graph = random_graph(rng, rng.randint(1, 7), 4)
        lexicon = {word: rng.choices("aAb", k=rng.randint(0, 3)) for word in "1234"}
        reference = rng.choices("1234", k=rng.randint(0, 4))
        marks = mark_phones(lattice_of(*graph, "1234"), reference, lexicon=lexicon)
        truth = [phone for word in reference for phone in lexicon[word]]
        heard = {
            "".join(p for word in path for p in lexicon[str(word)]) for path in sequences(*graph)
        }
        costs = checked_costs(marks).items()
        found = {"".join(marks.symbols[label] for label in path): cost for path, cost in costs}
        assert found == {phones: distance(truth, phones) for phones in heard}, seed


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (([1], [0], [1]), {}, "higher nodes"),
        (([0], [1], [-1]), {}, "negative"),
        (([0], [1, 2], [1]), {}, "one length"),
        (([0, 2], [1, 3], [1, 1]), {}, "no path"),
        (([0], [1], [1]), {"method": "fast"}, "method must be"),
        (([0], [1], [1]), {"pronunciations": ([0, 1], [5])}, "no pronunciation"),
    ],
)
def test_wrong_arguments(graph, options, message):
    with pytest.raises(ValueError, match=message):
        mark_graph(*graph, [1], **options)


def test_a_string_is_not_a_sequence_of_words():
    with pytest.raises(TypeError, match="not one string"):
        mark_errors(lattice_of([0], [1], [1], ["a"]), "a b")
