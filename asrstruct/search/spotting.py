"""Finding where hotwords might be, without a graph.

Each phrase is aligned at every time, between the best paths to and from there that the other
proposals give. The cost is that of one pass over the frames for each of its HMM states.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.structures import Topology
from asrstruct.spaces.expansion import ScoredSegments

_PHRASES_PER_FRAME = 1.0


class Hmms(NamedTuple):
    """A ``Topology`` as arrays, in which state s has the arcs ``firsts[s]:firsts[s + 1]``."""

    offsets: NDArray
    pdfs: NDArray
    initial: NDArray
    final: NDArray
    firsts: NDArray
    sources: NDArray
    weights: NDArray

    @classmethod
    def of(cls, hmms: Topology) -> Hmms:
        *on_states, sources, targets, weights = (tensor.numpy() for tensor in hmms)
        return cls(
            *on_states, targets.searchsorted(np.arange(len(hmms.pdfs) + 1)), sources, weights
        )  # type: ignore[call-arg]


@njit(nogil=True, cache=True)
def _best_paths(starts: NDArray, ends: NDArray, weights: NDArray, gaps: NDArray) -> NDArray:
    """The best weight from the start to each time, over segments that are sorted by start."""
    best, index = np.full(len(gaps) + 1, -np.inf), 0
    best[0] = 0.0
    for time in range(len(gaps)):
        best[time + 1] = max(best[time + 1], best[time] + gaps[time])
        while index < len(starts) and starts[index] == time:
            best[ends[index]] = max(best[ends[index]], best[time] + weights[index])
            index += 1
    return best


@njit(nogil=True, cache=True)
def _align(
    hmms: Hmms, unit: int, emissions: NDArray, entries: NDArray, exits: NDArray, starts: NDArray
) -> None:
    """Fill the best weight of leaving the unit at each time, and when that path entered it."""
    _, pdfs, initial, final, firsts, sources, weights = hmms
    first, end = hmms.offsets[unit], hmms.offsets[unit + 1]
    scores, since = np.full(end - first, -np.inf), np.zeros(end - first, np.int64)
    exits[:] = -np.inf
    for time in range(len(emissions)):
        for state in range(end - 1, first - 1, -1):  # No arc leads to an earlier state.
            best, start = entries[time] + initial[state], time
            for arc in range(firsts[state], firsts[state + 1]):
                source = np.uint64(sources[arc] - first)
                if scores[source] + weights[arc] > best:
                    best, start = scores[source] + weights[arc], since[source]
            best += emissions[time, np.uint64(pdfs[state])]
            scores[state - first], since[state - first] = best, start
            if best + final[state] > exits[time + 1]:
                exits[time + 1], starts[time + 1] = best + final[state], start


@njit(nogil=True, cache=True)
def _spot(
    hmms: Hmms,
    phrases: NDArray,
    emissions: NDArray,
    gaps: NDArray,
    before: NDArray,
    after: NDArray,
    floors: NDArray,
) -> list[tuple[float, float, float, float]]:
    """(its phrase's weight over the floor, unit, start, end) for each word that is found."""
    shape = (np.diff(phrases).max(), len(before))
    exits, starts, ends = np.empty(shape), np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    found = [(0.0, 0.0, 0.0, 0.0)][:0]
    for phrase in range(len(floors)):
        first, last = phrases[phrase], phrases[phrase + 1] - phrases[phrase] - 1
        for word in range(last + 1):
            entries = exits[word - 1] if word else before
            _align(hmms, first + word, emissions, entries, exits[word], starts[word])
            for time in range(1, len(before)):
                ends[word, time] = time
                if word < last and exits[word, time - 1] + gaps[time - 1] > exits[word, time]:
                    exits[word, time] = exits[word, time - 1] + gaps[time - 1]
                    ends[word, time] = ends[word, time - 1]
        margins = exits[last] + after - floors[phrase]
        for finish in np.flatnonzero(margins > 0):
            start = finish
            for back in range(last, -1, -1):
                end = ends[back, start]
                start = starts[back, end]
                found.append((margins[finish], float(first + back), float(start), float(end)))
    return found


def spot(
    hmms: Hmms,
    phrases: NDArray,
    weights: NDArray,
    emissions: NDArray,
    scale: float,
    others: ScoredSegments,
    beam: float,
) -> NDArray:
    """The (3, segments) units, starts and ends of phrases on paths within ``beam`` of the best.

    Phrase p is the units ``phrases[p]:phrases[p + 1]``, with any pauses between them. It weighs
    ``weights[p]`` plus ``scale`` times its best alignment. ``others`` are the paths around it.
    """
    (_, starts, ends, scores, gaps), frames = others, len(emissions)
    before, order = _best_paths(starts, ends, scores, gaps), np.argsort(-ends)
    mirrored = (frames - ends[order], frames - starts[order], scores[order], gaps[::-1].copy())
    after, floors = _best_paths(*mirrored)[::-1], before[-1] - beam - weights
    unscaled = (values / scale for values in (gaps, before, after, floors))
    found = np.array(_spot(hmms, phrases, emissions, *unscaled)).reshape(-1, 4)
    if len(found) > (room := int(_PHRASES_PER_FRAME * frames) + 100):
        found = found[found[:, 0] >= np.partition(found[:, 0], -room)[-room]]
    return found[:, 1:].T.astype(np.int64)
