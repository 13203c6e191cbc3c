import math
import random

import numpy as np
import pytest

from asrstruct.lattice.marking import mark_graph

METHODS = ["dominance", "semiring"]


def distance(reference, hypothesis):
    row = list(range(len(reference) + 1))
    for heard in hypothesis:
        before, row = row, [row[0] + 1]
        for j, said in enumerate(reference):
            row.append(min(row[j] + 1, before[j + 1] + 1, before[j] + (said != heard)))
    return row[-1]


def random_graph(rng, nodes, words):
    """A chain with shortcuts, parallel arcs and arcs without words, and sometimes dead ends."""
    pairs = [(node, node + 1) for node in range(nodes - 1)]
    for _ in range(rng.randint(0, 2 * (nodes - 1))):
        source = rng.randrange(nodes - 1)
        pairs.append((source, min(nodes - 1, source + rng.randint(1, 3))))
    arcs = [(2 * source, 2 * target, rng.randint(0, words)) for source, target in pairs]
    if nodes > 1 and rng.random() < 0.3:
        arcs += [(0, 1, rng.randint(0, words)), (2 * nodes - 3, 2 * nodes - 2, 1)]
    rng.shuffle(arcs)
    return np.array(arcs, np.int64).reshape(-1, 3).T


def sequences(sources, targets, labels):
    found = [{()}] + [set() for _ in range(targets.max(initial=0))]
    for source, target, label in sorted(zip(sources, targets, labels.tolist(), strict=True)):
        found[target] |= {(*words, label) if label else words for words in found[source]}
    return found[-1]


def arcs_of(marks, state):
    arcs = slice(marks.offsets[state], marks.offsets[state + 1])
    columns = (marks.labels, marks.targets, marks.costs)
    return list(zip(*(column[arcs].tolist() for column in columns), strict=True))


def checked_costs(marks):
    """The cost of each sequence, once the acceptor has proved deterministic and minimal."""
    suffixes = {}
    for state in reversed(range(len(marks.finals))):
        arcs = arcs_of(marks, state)
        assert [arc[0] for arc in arcs] == sorted({arc[0] for arc in arcs} - {0})
        assert all(target > state and cost >= 0 for _, target, cost in arcs)
        suffixes[state] = {(): marks.finals[state]} if marks.finals[state] >= 0 else {}
        for label, target, cost in arcs:
            suffixes[state] |= {(label, *rest): cost + c for rest, c in suffixes[target].items()}
    assert all(min(costs.values()) == 0 for state, costs in suffixes.items() if state)
    assert len({frozenset(costs.items()) for costs in suffixes.values()}) == len(suffixes)
    assert set(marks.targets.tolist()) == set(range(1, len(suffixes)))
    return suffixes[0]


@pytest.mark.parametrize("method", METHODS)
def test_every_sequence_costs_its_word_errors(method):
    for seed in range(300):
        rng = random.Random(seed)
        words = rng.randint(1, 6)
        graph = random_graph(rng, rng.randint(1, 9), words)
        reference = [rng.randint(1, words + 1) for _ in range(rng.randint(0, 9))]
        expected = {path: distance(reference, path) for path in sequences(*graph)}
        assert checked_costs(mark_graph(*graph, reference, method=method)) == expected, seed


@pytest.mark.parametrize("method", METHODS)
def test_every_sequence_costs_its_phone_errors(method):
    for seed in range(150):
        rng = random.Random(seed)
        graph = random_graph(rng, rng.randint(1, 8), 6)
        spelled = [[rng.randrange(6) for _ in range(rng.randint(0, 6))] for _ in range(7)]
        spellings = np.cumsum([0, *map(len, spelled)]), [p for word in spelled for p in word]
        reference = [rng.randrange(5) for _ in range(rng.choice([0, 3, 8, 15, 16, 20, 40, 70]))]
        expected = {
            path: distance(reference, [phone for word in path for phone in spelled[word]])
            for path in sequences(*graph)
        }
        marks = mark_graph(*graph, reference, spellings=spellings, method=method)
        assert checked_costs(marks) == expected, seed
        assert marks.cost([7]) == math.inf
