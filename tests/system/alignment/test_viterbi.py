import itertools
import math

import numpy as np
import pytest

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.system.alignment import between_anchors, viterbi
from asrstruct.system.alignment.between_anchors import text_graph
from asrstruct.system.alignment.viterbi import NO_COLUMN, Graph, Viterbi


def random_graph(rng):
    """States 0 to 3 emit, and 4 to 7 do not."""
    pairs = [(a, b) for a in range(7) for b in range(8) if b != 4 and (min(a, b) < 4 or a < b)]
    needed = [(4, 0), (0, 7), *((state, state) for state in range(4))]
    arcs = [(a, b, rng.normal()) for a, b in pairs if (a, b) in needed or rng.random() < 0.4]
    return Graph.of([0, 1, 2, 1, *[NO_COLUMN] * 4], arcs, 4, 7)


def every_path(graph, emissions, states, score):
    if states[-1] == graph.end and not len(emissions):
        yield score, states
    for arc in range(*graph.arcs[states[-1] : states[-1] + 2]):
        target, total = graph.targets[arc], score + graph.weights[arc]
        if (column := graph.columns[target]) == NO_COLUMN:
            yield from every_path(graph, emissions, [*states, target], total)
        elif len(emissions):
            total += emissions[0, column]
            yield from every_path(graph, emissions[1:], [*states, target], total)


@pytest.mark.parametrize("seed", range(8))
def test_the_path_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    graph, emissions = random_graph(rng), rng.normal(size=(4, 3)).astype(np.float32)
    score, states = max(every_path(graph, emissions, [graph.start], 0.0))
    search = Viterbi(graph)
    for blocks in ([emissions], [emissions[:1], emissions[1:]]):
        found = search(blocks)
        assert found.scores[-1] == pytest.approx(score)
        assert sorted(found.states) == sorted(states)  # loops in another order may tie


def test_dropping_dead_paths_changes_nothing_and_bounds_the_trace(monkeypatch):
    rng = np.random.default_rng(0)
    graph, emissions = random_graph(rng), rng.normal(size=(2000, 3)).astype(np.float32)
    roomy = Viterbi(graph)([emissions])
    monkeypatch.setattr(viterbi, "_FIRST_TRACE", 1)
    search = Viterbi(graph)
    assert np.array_equal(search([emissions]).states, roomy.states)
    assert len(search._trace.states) < 4 * len(roomy.states)


@pytest.mark.parametrize("seed", range(6))
def test_a_text_is_left_and_taken_up_where_that_is_best(seed):
    """Words of one state each, against every way to share four frames among them and the rest."""
    inventory = Inventory(["a", "b"], [[[1]], [[2]]], 1, [0, 1, 2], [0.5] * 3)
    text, pause, filler = [0, 1, 0], -1, -2
    emissions = 14 * np.random.default_rng(seed).normal(size=(4, 4)).astype(np.float32)

    def score(holders):
        runs = [holder for holder, _ in itertools.groupby(holders)]
        said = [holder for holder in runs if holder >= 0]
        if said != sorted({*said}):
            return -math.inf
        edges = [-1, *(at for at, holder in enumerate(runs) if holder >= 0), len(runs)]
        gaps = zip(itertools.pairwise([-1, *said, 3]), itertools.pairwise(edges), strict=True)
        leavings = sum(max(runs[i + 1 : j].count(filler), b > a + 1) for (a, b), (i, j) in gaps)
        columns = [{pause: 0, filler: 3}[h] if h < 0 else 1 + text[h] for h in holders]
        return (
            emissions[range(4), columns].sum()
            + math.log(0.5) * sum(holder >= 0 for holder in holders)
            - between_anchors._LEAVING_COST * leavings
            - between_anchors._SKIPPING_COST * (3 - len(said))
        )

    graph, holders = text_graph(inventory, text, [], 1.0)
    states, scores = Viterbi(graph)([emissions])
    best = max(itertools.product(range(-2, 3), repeat=4), key=score)
    assert scores[-1] == pytest.approx(score(best), abs=1e-4)
    found = holders[states[graph.columns[states] != NO_COLUMN]].tolist()
    assert score(found) == pytest.approx(score(best), abs=1e-4)
