"""Confusion networks, and the word confidences that they give.

A slot is an instant, and holds word arcs that all span it. The arcs of one path do not overlap, so
they land in different slots and in their own order, whichever of its instants each arc is given.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.word_graph import sweep
from asrstruct.lattice.distinct import distinct_rows
from asrstruct.lattice.lattice import Lattice
from asrstruct.lattice.paths import best_path
from asrstruct.lattice.posteriors import (
    arc_posteriors,
    prefix_scores,
    required_times,
    scaled_weights,
    suffix_scores,
)

_SHORTEST_WORD = 1e-6


class TimedWord(NamedTuple):
    """A word, its start and end in seconds, and its posterior probability."""

    word: str
    start: float
    end: float
    confidence: float


class Slot(NamedTuple):
    """Words that compete for one place.

    ``posteriors`` are in falling order and sum to one, with "" for no word. ``times`` holds each
    word's mean start and end in seconds, or is None if the lattice has no times.
    """

    posteriors: dict[str, float]
    times: dict[str, tuple[float, float]] | None


@dataclass(frozen=True)
class ConfusionNetwork:
    """A row of slots. Every path of the lattice can be spelt by taking one entry from each."""

    slots: tuple[Slot, ...]

    def decode(self) -> tuple[str, ...]:
        """The consensus hypothesis: the most probable entry of each slot."""
        return tuple(word for slot in self.slots if (word := next(iter(slot.posteriors))))


def confusion_network(lattice: Lattice, scale: float | None = None) -> ConfusionNetwork:
    """Align a lattice's words into slots, in about O(arcs log arcs).

    Words are aligned by their times or, where there are none, by their expected positions in the
    sentence. ``scale`` is that of ``arc_posteriors``.
    """
    return _align(lattice, scale)[0]


def timed_words(
    lattice: Lattice, consensus: bool = False, scale: float | None = None
) -> list[TimedWord]:
    """The words of the best path, or of the consensus hypothesis, in order and not overlapping.

    A word's confidence is its posterior in its slot of the confusion network. ``scale`` is that of
    ``arc_posteriors``.
    """
    return [word for word, _ in words_in_slots(lattice, consensus, scale)]


def words_in_slots(
    lattice: Lattice, consensus: bool = False, scale: float | None = None
) -> list[tuple[TimedWord, Slot]]:
    """``timed_words``, each with its slot."""
    required_times(lattice)
    network, places = _align(lattice, scale)
    if consensus:
        winners = [(next(iter(slot.posteriors)), slot) for slot in network.slots]
        chosen = [(word, slot) for word, slot in winners if word]
        spans = [slot.times[word] for word, slot in chosen if slot.times]
    else:
        path = best_path(lattice)
        slots = [network.slots[place] for place in places[path.arcs] if place >= 0]
        chosen, spans = list(zip(path.words, slots, strict=True)), list(path.times or ())
    bounds = np.array(spans).reshape(-1, 2)
    overlaps = np.maximum(bounds[:-1, 1] - bounds[1:, 0], 0.0)
    bounds[:-1, 1] -= overlaps / 2
    bounds[1:, 0] += overlaps / 2
    bounds = np.maximum.accumulate(bounds.ravel()).reshape(-1, 2).round(9)
    return [
        (TimedWord(word, start, end, slot.posteriors[word]), slot)
        for (word, slot), (start, end) in zip(chosen, bounds.tolist(), strict=True)
    ]


def _align(lattice: Lattice, scale: float | None) -> tuple[ConfusionNetwork, NDArray]:
    """The network, and the slot of each arc: -1 for an arc with no word."""
    arcs = np.flatnonzero(lattice.labels)
    labels, masses = lattice.labels[arcs], arc_posteriors(lattice, scale)[arcs]
    positions = _positions(lattice, scale)
    starts, ends = positions[lattice.sources[arcs]], positions[lattice.targets[arcs]]
    first, groups = distinct_rows(ends, starts, labels)
    instants = _instants(labels[first], starts[first], ends[first], np.bincount(groups, masses))
    places = np.full(len(lattice.labels), -1)
    places[arcs] = np.unique(instants, return_inverse=True)[1][groups]
    return ConfusionNetwork(_slots(lattice, arcs, places[arcs], masses)), places


def _positions(lattice: Lattice, scale: float | None) -> NDArray:
    """(nodes,) a place on a line, which no arc moves back along and every word moves on along."""
    spoken = (lattice.labels != 0).astype(np.float64)
    if lattice.times is not None:
        guesses = lattice.times.astype(np.float64)
    else:
        # Expected word counts are the slopes of the log-sums in a bonus for each word.
        weights, bonus = scaled_weights(lattice, scale), 1e-3
        with np.errstate(invalid="ignore"):
            before, after = (
                np.nan_to_num(scores(lattice, weights + bonus * spoken) - scores(lattice, weights))
                for scores in (prefix_scores, suffix_scores)
            )
        guesses = np.round(before / np.maximum(before + after, 1e-9) * after[0] / bonus, 3)
    return sweep(lattice.sources, lattice.targets, spoken * _SHORTEST_WORD, guesses, True)


def _instants(labels: NDArray, starts: NDArray, ends: NDArray, masses: NDArray) -> NDArray:
    """An instant within each word's span, chosen for the most probable spans first.

    Of the instants in use that it spans, a word takes the one where it has gathered most mass, or
    else the nearest to its middle. If it spans none, its middle becomes a new one.
    """
    used: list[float] = []
    gathered: dict[int, dict[float, float]] = {}
    order, chosen = np.argsort(-masses, kind="stable"), []
    rows = zip(*(axis[order].tolist() for axis in (labels, starts, ends, masses)), strict=True)
    for label, start, end, mass in rows:
        first, last, middle = bisect_left(used, start), bisect_left(used, end), (start + end) / 2
        held = gathered.setdefault(label, {})
        if first == last:
            used.insert(first, middle)
        instant = used[first]
        if last - first > 1:
            instant = max((held.get(at, 0.0), -abs(at - middle), at) for at in used[first:last])[2]
        held[instant] = held.get(instant, 0.0) + mass
        chosen.append(instant)
    instants = np.empty(len(order))
    instants[order] = chosen
    return instants


def _slots(lattice: Lattice, arcs: NDArray, places: NDArray, masses: NDArray) -> tuple[Slot, ...]:
    first, entries = distinct_rows(places, lattice.labels[arcs])
    totals, slots = np.bincount(entries, masses).clip(max=1.0), []
    words = [lattice.symbols[label] for label in lattice.labels[arcs[first]].tolist()]
    spans = []
    if lattice.times is not None:
        shares = masses + 1e-200
        starts, ends = (
            np.bincount(entries, shares * lattice.times[nodes[arcs]]) / np.bincount(entries, shares)
            for nodes in (lattice.sources, lattice.targets)
        )
        spans = list(zip(starts.tolist(), ends.tolist(), strict=True))
    begin = 0
    for end in np.bincount(places[first]).cumsum().tolist():
        posteriors = dict(zip(words[begin:end], totals[begin:end].tolist(), strict=True))
        posteriors[""] = max(1.0 - sum(posteriors.values()), 0.0)
        times = dict(zip(words[begin:end], spans[begin:end], strict=True)) if spans else None
        slots.append(Slot(dict(sorted(posteriors.items(), key=lambda entry: -entry[1])), times))
        begin = end
    return tuple(slots)
