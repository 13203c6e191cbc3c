"""Marking by a backward shortest distance in the automaton semiring."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from asrstruct.lattice.marking.automata import Automaton, AutomatonSemiring
from asrstruct.lattice.marking.budget import Budget
from asrstruct.lattice.marking.marks import ErrorMarks
from asrstruct.lattice.marking.sequences import Sequences

_UNITS_PER_CELL = 400


def mark_by_semiring(
    lattice: Sequences,
    names: NDArray,
    reference: Sequence[int],
    pronunciations: Sequence[Sequence[int]],
    budget: Budget,
) -> ErrorMarks:
    """Sum the paths of the edit-distance graph, whose states are a node and a position.

    A state's distance to the end is the acceptor of the node's suffixes, which costs each one its
    errors against the reference from that position on. ``names`` renames the labels.
    """
    offsets, length = lattice.offsets.tolist(), len(reference)
    arcs = list(zip(lattice.labels.tolist(), lattice.targets.tolist(), strict=True))
    spoken = set(reference)
    chains = [
        tuple(phone if phone in spoken else None for phone in word) for word in pronunciations
    ]
    budget.spend(_UNITS_PER_CELL * (length + 1) * sum(len(chains[arc[0]]) + 1 for arc in arcs))
    semiring = AutomatonSemiring(budget.left)
    # The distances, by position, from before the last phones of a word that leads to a node.
    distances: dict[tuple[int, tuple], list[Automaton]] = {}

    def distances_before(node: int, phones: tuple) -> list[Automaton]:
        row = distances[node, ()]
        for first in reversed(range(len(phones))):
            key = (node, phones[first:])
            if key not in distances:
                distances[key] = _before_phone(semiring, phones[first], reference, row)
            row = distances[key]
        return row

    for node in reversed(range(len(lattice.finals))):
        leaving = arcs[offsets[node] : offsets[node + 1]]
        rows = [(int(names[word]), distances_before(to, chains[word])) for word, to in leaving]
        distances[node, ()] = [
            semiring.choice(
                length - position if lattice.finals[node] else math.inf,
                {label: row[position] for label, row in rows},
            )
            for position in range(length + 1)
        ]
    return _listed(semiring, distances[0, ()][0])


def _before_phone(
    semiring: AutomatonSemiring, phone: int | None, reference: Sequence[int], after: list[Automaton]
) -> list[Automaton]:
    """One step of the edit-distance recursion: a match, or else any of the three errors."""
    error = semiring.lift(0, 1)
    before = [semiring.times(error, after[-1])]
    for position in reversed(range(len(reference))):
        total = after[position + 1]
        if phone != reference[position]:
            total = semiring.plus(semiring.plus(total, after[position]), before[-1])
            total = semiring.times(error, total)
        before.append(total)
    return before[::-1]


def _listed(semiring: AutomatonSemiring, start: Automaton) -> ErrorMarks:
    """The states that ``start`` reaches. The store numbers a state after its successors."""
    reached, pending = {start.state: start}, [start]
    while pending:
        for _, (_, state) in semiring.arcs(pending.pop()):
            if state not in reached:
                reached[state] = Automaton(0, state)
                pending.append(reached[state])
    numbers = {state: number for number, state in enumerate(sorted(reached, reverse=True))}
    offsets, finals, arcs = [0], [], []
    for state in numbers:
        arcs += [(label, numbers[to], cost) for label, (cost, to) in semiring.arcs(reached[state])]
        offsets.append(len(arcs))
        final = semiring.final(reached[state])
        finals.append(-1 if final == math.inf else final)
    labels, targets, costs = np.array(arcs, np.int32).reshape(-1, 3).T.copy()
    return ErrorMarks(
        np.array(offsets, np.int64), labels, targets, costs, np.array(finals, np.int32)
    )
