"""Paths in order of weight, by a lazy search back through the forward tables of maxima.

A path is the best one to some point, then an arc into the next point that is not the best, then the
rest of a path found earlier. So each new path offers one candidate for each point that it adds.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from functools import cache
from itertools import count, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.structures import Chain, Tables
from asrstruct.segmental.best_path import Path


def nbest_paths(chain: Chain, tables: Tables, n: int) -> list[list[Path]]:
    """Up to ``n`` paths for each utterance, best first. Its total must not be NaN."""
    arrays = [tensor.numpy(force=True) for tensor in (*chain[:3], *tables)]
    return [
        list(islice(_in_order(length, *(array[utterance] for array in arrays)), n))
        for utterance, length in enumerate(chain.lengths.tolist())
    ]


def _in_order(length: int, *arrays: NDArray) -> Iterator[Path]:
    scores, gaps, transitions, context, entry = arrays
    _, durations, boundary = scores.shape

    @cache
    def arcs_into(at_entry: bool, time: int, unit: int) -> tuple[NDArray, list[float]]:
        """The previous units, or the extents and then the gap, best first; and what each loses."""
        if at_entry:
            weights = context[time] + transitions[:, unit]
        else:
            extents = np.arange(min(time, durations))
            starts = time - 1 - extents
            gap = context[time - 1, unit] + gaps[time - 1]
            weights = np.append(entry[starts, unit] + scores[starts, extents, unit], gap)
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > -np.inf)]
        return order, (weights[order[0]] - weights[order]).tolist()

    if entry[length, boundary] == -np.inf:
        return
    ticket = count()
    # A candidate's last item is its segments so far, as nested (segment, later segments) pairs.
    heap: list[tuple[Any, ...]] = [(0.0, next(ticket), 0.0, 0, True, length, boundary, None)]
    while heap:
        loss, _, base, rank, at_entry, time, unit, later = heapq.heappop(heap)
        while at_entry or unit != boundary:
            order, losses = arcs_into(at_entry, time, unit)
            if rank + 1 < len(losses):
                rival = (base, rank + 1, at_entry, time, unit, later)
                heapq.heappush(heap, (base + losses[rank + 1], next(ticket), *rival))
            arc, base, rank = int(order[rank]), loss, 0
            if at_entry:
                at_entry, unit = False, arc
            elif arc == min(time, durations):
                time -= 1
            else:
                later = ((unit, time - 1 - arc, time), later)
                at_entry, time = True, time - 1 - arc
        path: Path = []
        while later:
            segment, later = later
            path.append(segment)
        yield path
