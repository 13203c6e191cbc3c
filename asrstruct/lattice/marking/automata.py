"""The automaton semiring of van Dalen and Gales (2015)."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Mapping
from typing import Any, NamedTuple

from asrstruct.lattice.marking.budget import DEFAULT_BUDGET, Budget

# A pending result: it yields those that it needs, and is sent their values.
_Task = Generator[Any, Any, "Automaton"]
_Arcs = tuple[tuple[int, float, int], ...]

_UNITS_PER_CALL, _UNITS_PER_ARC = 500, 50


class Automaton(NamedTuple):
    """A start cost, and a state of the semiring that made it."""

    cost: float
    state: int


class AutomatonSemiring:
    """Acyclic acceptors with integer costs, under union and concatenation.

    Every element is deterministic and minimal, with its costs pushed to the start. All elements
    share one store, in which each state exists once, so two elements are equal exactly if they give
    each sequence the same cost. Both operations are memoised. The store only grows, and passing
    ``budget`` raises ``MarkingBudgetExceeded``.
    """

    zero = Automaton(math.inf, 0)
    one = Automaton(0, 1)

    def __init__(self, budget: int = DEFAULT_BUDGET) -> None:
        self._budget = Budget(budget)
        self._states: list[tuple[float, _Arcs]] = [(math.inf, ()), (0, ())]
        self._numbers = {state: number for number, state in enumerate(self._states)}
        self._unions: dict[tuple[int, int, float], Automaton] = {}
        self._products: dict[tuple[int, int], Automaton] = {}

    def lift(self, label: int, cost: int = 0) -> Automaton:
        """The acceptor of one label, or of the empty sequence if ``label`` is 0."""
        if not label:
            return self._normalised(cost, [])
        return self._normalised(math.inf, [(label, cost, self.one.state)])

    def choice(self, final: float, rests: Mapping[int, Automaton]) -> Automaton:
        """The sum of ``lift(0, final)`` and of each label times its rest, built in one step."""
        arcs = [(label, *rest) for label, rest in sorted(rests.items()) if rest.cost < math.inf]
        return self._normalised(final, arcs)

    def plus(self, left: Automaton, right: Automaton) -> Automaton:
        """The union: each sequence has the lower of its two costs."""
        if left.cost > right.cost:
            left, right = right, left
        if right.cost == math.inf or left.state == right.state:
            return left
        key = (left.state, right.state, right.cost - left.cost)
        cost, state = self._unions.get(key) or _finish(self._unite(*key))
        return Automaton(left.cost + cost, state)

    def times(self, left: Automaton, right: Automaton) -> Automaton:
        """The concatenation: a sequence of ``left``, then one of ``right``, with costs added."""
        if left.cost + right.cost == math.inf:
            return self.zero
        if left.state == self.one.state:
            return Automaton(left.cost + right.cost, right.state)
        key = (left.state, right.state)
        cost, state = self._products.get(key) or _finish(self._concatenate(*key))
        return Automaton(left.cost + right.cost + cost, state)

    def final(self, automaton: Automaton) -> float:
        """The cost of the empty sequence; inf if it is not accepted."""
        return automaton.cost + self._states[automaton.state][0]

    def arcs(self, automaton: Automaton) -> Iterator[tuple[int, Automaton]]:
        """Each first label, in order, with the acceptor of what may follow it."""
        for label, cost, state in self._states[automaton.state][1]:
            yield label, Automaton(automaton.cost + cost, state)

    def _unite(self, left: int, right: int, extra: float) -> _Task:
        """The union of two states, the second at an ``extra`` cost that is not negative."""
        (left_final, left_arcs), (right_final, right_arcs) = self._states[left], self._states[right]
        arcs = {arc[0]: arc for arc in left_arcs}
        for label, cost, state in right_arcs:
            cost += extra
            if label in arcs:
                _, other_cost, other = arcs[label]
                if other_cost <= cost:
                    if other == state:
                        continue
                    cost, key = other_cost, (other, state, cost - other_cost)
                else:
                    key = (state, other, other_cost - cost)
                if other != state:
                    state = (self._unions.get(key) or (yield self._unite(*key))).state
            arcs[label] = (label, cost, state)
        union = self._normalised(min(left_final, right_final + extra), sorted(arcs.values()))
        self._unions[left, right, extra] = union
        return union

    def _concatenate(self, left: int, right: int) -> _Task:
        final, left_arcs = self._states[left]
        arcs = []
        for label, cost, state in left_arcs:
            rest = self._products.get((state, right)) or (yield self._concatenate(state, right))
            arcs.append((label, cost + rest.cost, rest.state))
        product = self.plus(self._normalised(math.inf, arcs), Automaton(final, right))
        self._products[left, right] = product
        return product

    def _normalised(self, final: float, arcs: list[tuple[int, float, int]]) -> Automaton:
        """The shared state with this final cost and these sorted arcs, less their least cost."""
        self._budget.spend(_UNITS_PER_CALL + _UNITS_PER_ARC * len(arcs))
        least = min([final, *[arc[1] for arc in arcs]])
        if least == math.inf:
            return self.zero
        if least:
            arcs = [(label, cost - least, state) for label, cost, state in arcs]
        content = (final - least, tuple(arcs))
        number = self._numbers.setdefault(content, len(self._states))
        if number == len(self._states):
            self._states.append(content)
        return Automaton(least, number)


def _finish(task: _Task) -> Automaton:
    """Run a recursion on a stack of its own, so that its depth has no limit."""
    stack, value = [task], None
    while True:
        try:
            stack.append(stack[-1].send(value))
            value = None
        except StopIteration as returned:
            stack.pop()
            value = returned.value
            if not stack:
                return returned.value
