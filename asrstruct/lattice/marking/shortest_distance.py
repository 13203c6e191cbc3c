"""Marking by a backward shortest distance in the automaton semiring."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from asrstruct.lattice.marking.automata import Automaton, AutomatonSemiring
from asrstruct.lattice.marking.budget import Budget
from asrstruct.lattice.marking.marks import ErrorMarks
from asrstruct.lattice.marking.sequences import word_sequences


def mark_by_semiring(
    sources: NDArray,
    targets: NDArray,
    labels: NDArray,
    reference: Sequence[int],
    spellings: Sequence[Sequence[int]],
    budget: Budget,
) -> ErrorMarks:
    lattice = word_sequences(sources, targets, labels, budget)
    semiring = AutomatonSemiring(budget.left)
    size = len(reference) + 1
    error = semiring.lift(0, 1)
    distances: dict[int, list[Automaton]] = {}
    for node in reversed(range(len(lattice.finals))):
        row = [
            semiring.lift(0, size - 1 - j) if lattice.finals[node] else semiring.zero
            for j in range(size)
        ]
        for arc in range(lattice.offsets[node], lattice.offsets[node + 1]):
            label, after = int(lattice.labels[arc]), distances[lattice.targets[arc]]
            for phone in reversed(spellings[label]):
                before = [semiring.times(error, rest) for rest in after]
                for j in reversed(range(size - 1)):
                    aligned = semiring.times(
                        semiring.lift(0, int(phone != reference[j])), after[j + 1]
                    )
                    before[j] = semiring.plus(
                        semiring.plus(before[j], aligned), semiring.times(error, before[j + 1])
                    )
                after = before
            word = semiring.lift(label)
            row = [
                semiring.plus(sum_, semiring.times(word, rest))
                for sum_, rest in zip(row, after, strict=True)
            ]
        distances[node] = row
    return _listed(semiring, distances[0][0])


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
