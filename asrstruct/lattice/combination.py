"""Confusion-network combination (Evermann and Woodland 2000)."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from asrstruct.lattice.confusion import ConfusionNetwork, Slot
from asrstruct.lattice.lattice import Lattice

_EMPTY = Slot({"": 1.0}, None)
_LEAST_POSTERIOR = 1e-3
_APART = 0.1  # the cost of each second between two slots


def _middle(slot: Slot) -> float | None:
    word = next((word for word in slot.posteriors if word), None)
    return sum(slot.times[word]) / 2 if slot.times and word else None


def _cost(one: Slot, other: Slot) -> float:
    """The chance that words drawn from both differ, and a little for their distance in time."""
    same = sum(p * other.posteriors.get(word, 0.0) for word, p in one.posteriors.items())
    first, second = _middle(one), _middle(other)
    return 1 - same + (0.0 if first is None or second is None else _APART * abs(first - second))


def _merged(one: Slot, other: Slot, share: float) -> Slot:
    """``other`` has this share of the result."""
    posteriors: dict[str, float] = defaultdict(float)
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for slot, weight in ((one, 1 - share), (other, share)):
        for word, posterior in slot.posteriors.items():
            posteriors[word] += weight * posterior
            if word and slot.times:
                sums[word] += (weight * posterior + 1e-200) * np.array([1, *slot.times[word]])
    times = {word: (float(s[1] / s[0]), float(s[2] / s[0])) for word, s in sums.items()}
    ranked = dict(sorted(posteriors.items(), key=lambda entry: -entry[1]))
    return Slot(ranked, times if len(times) == len(ranked) - 1 else None)


def _aligned(ours: Sequence[Slot], theirs: Sequence[Slot], share: float) -> list[Slot]:
    rows, columns = range(len(ours) + 1), range(len(theirs) + 1)
    best: dict[tuple[int, int], tuple[float, int, int]] = {(0, 0): (0.0, 0, 0)}

    def pair(i: int, j: int, down: int, right: int) -> tuple[Slot, Slot]:
        return ours[i - 1] if down else _EMPTY, theirs[j - 1] if right else _EMPTY

    for i, j in ((i, j) for i in rows for j in columns if i or j):
        best[i, j] = min(
            (best[i - down, j - right][0] + _cost(*pair(i, j, down, right)), down, right)
            for down, right in ((1, 1), (1, 0), (0, 1))
            if down <= i and right <= j
        )
    slots, i, j = [], len(ours), len(theirs)
    while i or j:
        _, down, right = best[i, j]
        slots.append(_merged(*pair(i, j, down, right), share))
        i, j = i - down, j - right
    return slots[::-1]


def combine_networks(
    networks: Sequence[ConfusionNetwork], weights: Sequence[float] | None = None
) -> ConfusionNetwork:
    """Align each network to the sum of those before it, and take the weighted mean of each slot.

    Slots that are almost surely empty are dropped. The cost is the product of two slot counts.
    """
    weights = [1.0] * len(networks) if weights is None else weights
    if not networks or len(weights) != len(networks) or not min(weights) > 0:
        raise ValueError("expected one or more networks, and a positive weight for each")
    slots: list[Slot] = []
    for number, network in enumerate(networks):
        kept = [slot for slot in network.slots if slot.posteriors[""] < 1 - _LEAST_POSTERIOR]
        share = weights[number] / sum(weights[: number + 1])
        slots = _aligned(slots, kept, share) if number else kept
    return ConfusionNetwork(tuple(slots))


def network_lattice(network: ConfusionNetwork) -> Lattice:
    """A network with times as a lattice, whose ``acoustic`` scores are the log-posteriors.

    Each slot lasts as long as its best word does, and no time at all if that is no word.
    """
    symbols, arcs, times = {"": 0}, [(0, 0, 0.0)], [0.0, 0.0]
    for slot in network.slots:
        assert slot.times is not None
        start, end = slot.times.get(next(iter(slot.posteriors)), (0.0, 0.0))
        arcs.append((len(times) - 1, 0, 0.0))
        for word, posterior in slot.posteriors.items():
            if posterior > 0:
                label = symbols.setdefault(word, len(symbols))
                arcs.append((len(times), label, math.log(posterior)))
        times += [max(start, times[-1]), max(end, times[-1])]
    sources, labels, scores = map(np.array, zip(*arcs, strict=True))
    graph, end = np.zeros(len(arcs)), len(times) - 1
    return Lattice.from_arcs(
        sources, sources + 1, labels, [*symbols], scores, graph, 0, end, times=times
    )
