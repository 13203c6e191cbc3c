"""Sums over the paths of a weighted graph that starts at state 0."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asrstruct.errors import InputError
from asrstruct.kernels.memory import require_memory
from asrstruct.semiring import Semiring, matmul

Ends = Sequence[Sequence[int]]
"""Each arc's source and target."""
_MOST_DOUBLINGS = 40


def _reached(ends: Iterable[Sequence[int]], starts: Iterable[int]) -> set[int]:
    onward, found = defaultdict(list), {*starts}
    for source, target in ends:
        onward[source].append(target)
    pending = [*found]
    while pending:
        new = {*onward[pending.pop()]} - found
        found |= new
        pending += new
    return found


def trimmed(ends: Ends, finals: Iterable[int]) -> list[int]:
    """The arcs that lie on a path from the start to a final state."""
    useful = _reached(ends, [0]) & _reached((pair[::-1] for pair in ends), finals)
    return [n for n, (source, target) in enumerate(ends) if source in useful and target in useful]


def levels(ends: Ends, arcs: Iterable[int]) -> list[dict[int, list[int]]] | None:
    """The states after the start, in order, each with its arcs in. None if there is a cycle."""
    into, out = defaultdict(list), defaultdict(list)
    for arc in arcs:
        into[ends[arc][1]].append(arc)
        out[ends[arc][0]].append(ends[arc][1])
    waiting = {state: len(incoming) for state, incoming in into.items()}
    found = []
    ready = [0] * (0 not in into)
    while ready:
        targets, ready = [target for state in ready for target in out[state]], []
        for target in targets:
            waiting[target] -= 1
            ready += [target] * (not waiting[target])
        found += [{state: into[state] for state in ready}] * bool(ready)
    return None if any(waiting.values()) else found


def _grouped(values: Tensor, groups: Iterable[Sequence[int]], semiring: Semiring) -> Tensor:
    rows = pad_sequence([torch.tensor(group) for group in groups], True, -1)
    return semiring.sum(torch.cat([values, semiring.zero(values)[None]])[rows], 1)


def _with_cycles(
    ends: Ends, arcs: list[int], weights: Tensor, semiring: Semiring
) -> dict[int, Tensor]:
    """Each round doubles the length of the paths that are summed, in O(states^3)."""
    places = {state: n for n, state in enumerate(sorted({0, *(ends[arc][1] for arc in arcs)}))}
    size, cells = len(places), defaultdict(list)
    needed = 64 * size**2 * weights[0].numel()
    require_memory(needed, "cpu", "a graph with cycles", "use fewer states")
    for arc in arcs:
        cells[places[ends[arc][0]] * size + places[ends[arc][1]]].append(arc)
    zeros = semiring.zero(weights).expand(size * size, *semiring.shape)
    steps = zeros.index_copy(0, torch.tensor([*cells]), _grouped(weights, cells.values(), semiring))
    steps = steps.unflatten(0, (size, size))
    start = sums = torch.cat([semiring.one(weights)[None], zeros[: size - 1]])[None]
    for doubling in range(_MOST_DOUBLINGS):
        before, sums = sums, semiring.plus(sums, matmul(sums, steps, semiring))
        if sums.isnan().any() or (sums == torch.inf).any():
            break
        steps = matmul(steps, steps, semiring)
        # Terms of both signs may cancel for a while, so the next ones must be nothing too.
        later = semiring.plus(sums, matmul(start, steps, semiring))
        if 2**doubling >= size and all(x.allclose(sums, 1e-14, 0) for x in (before, later)):
            return dict(zip(places, sums[0], strict=True))
    raise InputError("the transducer's weight diverges: its cycles weigh too much")


def path_sum(
    ends: Ends, weights: Tensor, finals: Sequence[int], final_weights: Tensor, semiring: Semiring
) -> Tensor:
    """Without cycles, the time is linear in the arcs."""
    arcs, reach = trimmed(ends, finals), {0: semiring.one(weights)}
    if (order := levels(ends, arcs)) is None:
        reach = _with_cycles(ends, arcs, weights, semiring)
    for level in order or ():
        rows, groups = [arc for into in level.values() for arc in into], list[range]()
        for into in level.values():
            groups.append(range(first := groups[-1].stop if groups else 0, first + len(into)))
        terms = semiring.times(torch.stack([reach[ends[arc][0]] for arc in rows]), weights[rows])
        reach |= zip(level, _grouped(terms, groups, semiring), strict=True)
    zero = semiring.zero(weights)
    last = torch.stack([zero, *(reach.get(state, zero) for state in finals)])[1:]
    return semiring.sum(semiring.times(last, final_weights), 0)
