"""Tracing best paths back through the forward tables of maxima."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import kernel


@kernel
def trace(
    scores: NDArray,
    transitions: NDArray,
    lengths: NDArray,
    context: NDArray,
    entry: NDArray,
    marks: NDArray,
) -> None:
    """Put (unit, end) into ``marks`` at the start of each segment of each best path.

    Where no segment accounts for a context's weight, a gap does.
    """
    durations, boundary = scores.shape[2], scores.shape[3]
    for utterance in range(len(lengths)):
        time, unit = lengths[utterance], boundary
        if not abs(entry[utterance, time, unit]) < np.inf:
            continue
        while True:
            following, best = unit, -np.inf
            for previous in range(boundary + 1):
                weight = context[utterance, time, previous]
                weight += transitions[utterance, previous, following]
                if weight > best:
                    unit, best = previous, weight
            if unit == boundary:
                break
            start = time
            while start == time:
                best = -np.inf
                for extent in range(min(time, durations)):
                    weight = entry[utterance, time - 1 - extent, unit]
                    weight += scores[utterance, time - 1 - extent, extent, unit]
                    if weight > best:
                        start, best = time - 1 - extent, weight
                if best < context[utterance, time, unit]:
                    start = time = time - 1
            marks[utterance, start, 0], marks[utterance, start, 1], time = unit, time, start
