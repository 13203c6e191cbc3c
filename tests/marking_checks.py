"""Random graphs, and the brute force that error marks are checked against."""

import numpy as np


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


def canonical(marks):
    """The states, numbered as a breadth-first walk finds them."""
    numbers, order, states = {0: 0}, [0], []
    for state in order:
        for _, target, _ in arcs_of(marks, state):
            if target not in numbers:
                numbers[target] = len(order)
                order.append(target)
        arcs = [(label, numbers[target], cost) for label, target, cost in arcs_of(marks, state)]
        states.append((marks.finals[state], arcs))
    return states
