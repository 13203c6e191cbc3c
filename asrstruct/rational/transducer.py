"""Weighted finite-state transducers over any semiring, differentiable in their weights."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.rational.distances import path_sum, trimmed
from asrstruct.semiring import RealSemiring, Semiring

Arc = tuple[int, int, Hashable, Hashable]
"""Source, target, input and output. A label of None is epsilon."""


@dataclass(frozen=True, eq=False)
class Transducer:
    """State 0 is the start. Build one with ``Transducer.of``.

    Attributes:
        arcs: (source, target, input, output) for each arc; a label of None is epsilon.
        weights: (arcs, *semiring.shape), elements of the semiring.
        finals: the states that paths may end in.
        final_weights: (finals, *semiring.shape).
        inputs: the input alphabet.
        outputs: the output alphabet.
    """

    arcs: Sequence[Arc]
    weights: Tensor
    finals: Sequence[int]
    final_weights: Tensor
    inputs: frozenset[Hashable]
    outputs: frozenset[Hashable]
    semiring: Semiring

    @classmethod
    def of(
        cls,
        arcs: Iterable[Sequence[Any]],
        finals: Iterable[int] | Mapping[int, Any],
        semiring: Semiring | None = None,
        inputs: Iterable[Hashable] | None = None,
        outputs: Iterable[Hashable] | None = None,
    ) -> Transducer:
        """From (source, target, input, output) or (source, target, input, output, weight) arcs.

        A weight is an element of ``semiring``, by default the real one, and is its one if left
        out. ``finals`` may map states to weights. The alphabets default to the arcs' labels.
        """
        semiring, rows = semiring or RealSemiring(), [tuple(arc) for arc in arcs]
        one = semiring.one(torch.zeros((), dtype=torch.float64))
        ends = finals if isinstance(finals, Mapping) else dict.fromkeys(finals, one)
        for row in rows:
            if len(row) not in (4, 5) or not all(isinstance(s, int) and s >= 0 for s in row[:2]):
                raise InputError(f"an arc is (source, target, input, output[, weight]), not {row}")

        def stacked(weights: Iterable[Any]) -> Tensor:
            elements = [torch.as_tensor(weight, dtype=torch.float64) for weight in weights]
            if wrong := [x.shape for x in elements if x.shape != one.shape]:
                raise InputError(f"a weight has the shape {(*wrong[0],)}, not {semiring.shape}")
            return torch.stack(elements) if elements else one[None][:0]

        alphabets = []
        for side, name, given in ((2, "input", inputs), (3, "output", outputs)):
            used = frozenset(row[side] for row in rows) - {None}
            alphabets.append(used if given is None else frozenset(given))
            if foreign := used - alphabets[-1]:
                raise InputError(f"{_some(foreign)} is not in the {name} alphabet")
        weights = stacked(row[4] if len(row) == 5 else one for row in rows)
        labelled = [(row[0], row[1], row[2], row[3]) for row in rows]
        return cls(labelled, weights, [*ends], stacked(ends.values()), *alphabets, semiring)  # type: ignore[call-arg, arg-type]

    def inverse(self) -> Transducer:
        """With inputs and outputs swapped."""
        arcs = [(source, target, b, a) for source, target, a, b in self.arcs]
        return replace(self, arcs=arcs, inputs=self.outputs, outputs=self.inputs)

    def compose(self, other: Transducer) -> Transducer:
        """This one's output as the other's input; also written ``a @ b``.

        Between two matches, this one's epsilons all come first, so each pair of paths gives one
        path. That takes ``times`` to commute. One of the two alphabets must hold the other.
        """
        kinds = [(type(fst.semiring), fst.semiring.shape) for fst in (self, other)]
        if kinds[0] != kinds[1]:
            raise InputError("transducers over different semirings cannot be composed")
        if not (self.outputs <= other.inputs or other.inputs <= self.outputs):
            raise InputError(
                f"the alphabets do not match: the first transducer writes "
                f"{_some(self.outputs - other.inputs)}, which the second does not read, and the "
                f"second reads {_some(other.inputs - self.outputs)}, which the first does not write"
            )
        leaving, reading = defaultdict(list), defaultdict(list)
        for number, arc in enumerate(self.arcs):
            leaving[arc[0]].append(number)
        for number, arc in enumerate(other.arcs):
            reading[arc[0], arc[2]].append(number)
        # A state is one of each, and whether the other has moved alone since the last match.
        states, numbers, arcs, pairs = [(0, 0, False)], {(0, 0, False): 0}, list[Arc](), []
        for source, (left, right, is_late) in enumerate(states):
            moves = [(-1, j) for j in reading[right, None]]
            for i in leaving[left]:
                label = self.arcs[i][3]
                partners = [-1] * (not is_late) if label is None else reading[right, label]
                moves += [(i, j) for j in partners]
            for i, j in moves:
                first = self.arcs[i] if i >= 0 else (left, left, None, None)
                second = other.arcs[j] if j >= 0 else (right, right, None, None)
                if (state := (first[1], second[1], i < 0)) not in numbers:
                    numbers[state] = len(states)
                    states.append(state)
                arcs.append((source, numbers[state], first[2], second[3]))
                pairs.append((i, j))
        ends = [{state: n for n, state in enumerate(fst.finals)} for fst in (self, other)]
        finals = [n for n, (a, b, _) in enumerate(states) if a in ends[0] and b in ends[1]]
        kept = trimmed([arc[:2] for arc in arcs], finals)

        def products(left: Tensor, right: Tensor, places: Sequence[tuple[int, int]]) -> Tensor:
            rows = torch.tensor(places, dtype=torch.long).view(-1, 2).T
            one = self.semiring.one(left)[None]
            left, right = (torch.cat([x, one])[r] for x, r in zip((left, right), rows, strict=True))
            return self.semiring.times(left, right)

        places = [(ends[0][states[n][0]], ends[1][states[n][1]]) for n in finals]
        return Transducer(
            [arcs[n] for n in kept],
            products(self.weights, other.weights, [pairs[n] for n in kept]),
            finals,
            products(self.final_weights, other.final_weights, places),
            self.inputs,
            other.outputs,
            self.semiring,
        )

    __matmul__ = compose

    def shortest_distance(self) -> Tensor:
        """The sum over all paths of the products of their weights, as one element.

        Cycles are summed to convergence. A sum that diverges raises ``InputError``.
        """
        ends = [arc[:2] for arc in self.arcs]
        return path_sum(ends, self.weights, self.finals, self.final_weights, self.semiring)


def _some(labels: Iterable[Hashable]) -> str:
    return min(map(repr, labels))
