"""The result of error marking."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import NDArray

from asrstruct.text.case import caseless


@dataclass(frozen=True, eq=False)
class ErrorMarks:
    """A minimal deterministic acceptor that gives each word sequence of a lattice its errors.

    State 0 starts, and arcs lead to higher states. A sequence costs the sum of its arcs' costs and
    its last state's final cost. Costs come as early as they can.

    Attributes:
        offsets: (states + 1,) int64; state ``s`` has the arcs ``offsets[s]:offsets[s + 1]``.
        labels: (arcs,) int32 labels of the lattice, never 0, sorted within a state.
        targets: (arcs,) int32 states.
        costs: (arcs,) int32, not negative.
        finals: (states,) int32 costs, or -1 where a state is not final.
        symbols: the lattice's words by label, if it had any.
    """

    offsets: NDArray
    labels: NDArray
    targets: NDArray
    costs: NDArray
    finals: NDArray
    symbols: tuple[str, ...] = ()

    def cost(self, words: Sequence[str | int]) -> float:
        """The errors of some words, in any case, or labels; inf if they are not a path's."""
        if isinstance(words, str):
            raise TypeError("words must be a sequence of words, not one string")
        # A lattice may hold a word in two cases, so there can be several states.
        reached = {0: 0}
        for word in words:
            reached = {
                int(self.targets[arc]): cost + int(self.costs[arc])
                for state, cost in reached.items()
                for arc in range(self.offsets[state], self.offsets[state + 1])
                if self._matches(self.labels[arc], word)
            }
        ends = [(cost, int(self.finals[state])) for state, cost in reached.items()]
        return min((cost + final for cost, final in ends if final >= 0), default=math.inf)

    def _matches(self, label: int, word: str | int) -> bool:
        if not isinstance(word, str):
            return label == word
        if not self.symbols:
            raise TypeError("these marks have no symbols; give labels, not words")
        return caseless(self.symbols[label]) == caseless(word)
