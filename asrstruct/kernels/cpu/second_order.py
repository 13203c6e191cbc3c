"""The best segmentation when neighbouring segments are tied by their durations (Keshet 2007)."""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import NDArray


@njit(nogil=True, cache=True)
def _envelope(
    ends: NDArray, rates: NDArray, weight: float, slopes: NDArray, heights: NDArray, owners: NDArray
) -> int:
    """The upper envelope of the lines r -> ends[d] + weight * ((r - rates[d])**2 - r**2).

    Its lines are written out by rising slope, each with its d. Gives their number.
    """
    count = 0
    for step in range(len(ends)):
        d = step if weight <= 0 else len(ends) - 1 - step
        slope, height = -2 * weight * rates[d], ends[d] + weight * rates[d] ** 2
        if height == -np.inf:
            continue
        if count and slope == slopes[count - 1]:
            if height <= heights[count - 1]:
                continue
            count -= 1
        while count > 1 and (heights[count - 2] - height) * (
            slopes[count - 1] - slopes[count - 2]
        ) <= (heights[count - 2] - heights[count - 1]) * (slope - slopes[count - 2]):
            count -= 1
        slopes[count], heights[count], owners[count] = slope, height, d
        count += 1
    return count


@njit(nogil=True, cache=True)
def best_segments(
    scores: NDArray,
    gaps: NDArray,
    rates: NDArray,
    weight: float,
    units: NDArray,
    may_pause: NDArray,
    offsets: NDArray,
    targets: NDArray,
    weights: NDArray,
    finals: NDArray,
) -> tuple[bool, NDArray]:
    """Whether there is a path, and the best one's rows of (node, start, extent), last first.

    A path walks a graph whose nodes have ``units``; one more node is the start. Node n's arcs are
    ``offsets[n]`` to ``offsets[n + 1]``. A segment adds ``scores[start, extent, unit]`` and, if it
    touches the one before, ``weight`` times the square of their difference in ``rates[unit,
    extent]``. A frame of a pause adds its ``gaps``. The time is O(frames * arcs * durations), and
    not the square of the durations, since the best duration before lies on an envelope of lines.
    """
    (frames, longest, _), nodes = scores.shape, len(units)
    entries = np.full((longest + 1, nodes, longest), -np.inf)  # by start, in a ring
    origins = np.zeros((frames, nodes, longest), np.int32)  # node * (longest + 1) + extent + 1
    paused, before_pause = np.full(nodes + 1, -np.inf), np.full((frames + 1, nodes + 1), -1)
    closed, closed_extent = np.full(nodes + 1, -np.inf), np.full(nodes + 1, -1)
    ends, slopes, heights = np.empty(longest), np.empty(longest), np.empty(longest)
    owners, paused[nodes] = np.empty(longest, np.int64), 0.0
    for time in range(frames + 1):
        now = entries[time % (longest + 1)]
        now.fill(-np.inf)
        for node in range(nodes + 1):
            if time:
                if may_pause[node] and closed[node] > paused[node]:
                    paused[node], before_pause[time, node] = closed[node], closed_extent[node]
                paused[node] += gaps[time - 1]
            lines, closed[node] = 0, -np.inf
            if node < nodes:
                ends.fill(-np.inf)
                for d in range(min(longest, time)):
                    start = time - d - 1
                    ends[d] = (
                        entries[start % (longest + 1), node, d] + scores[start, d, units[node]]
                    )
                    if ends[d] > closed[node]:
                        closed[node], closed_extent[node] = ends[d], d
                lines = _envelope(ends, rates[units[node]], weight, slopes, heights, owners)
            if time == frames or (not lines and paused[node] == -np.inf):
                continue
            for arc in range(offsets[node], offsets[node + 1]):
                target, line = targets[arc], 0
                for d in range(min(longest, frames - time)):
                    best, extent = paused[node], -1
                    if lines:
                        rate = rates[units[target], d]
                        value = heights[line] + slopes[line] * rate
                        while (
                            line + 1 < lines
                            and heights[line + 1] + slopes[line + 1] * rate >= value
                        ):
                            line += 1
                            value = heights[line] + slopes[line] * rate
                        if value + weight * rate**2 > best:
                            best, extent = value + weight * rate**2, owners[line]
                    if best + weights[arc] > now[target, d]:
                        now[target, d] = best + weights[arc]
                        origins[time, target, d] = node * (longest + 1) + extent + 1

    best, node, extent = -np.inf, nodes, -1
    for last in range(nodes + 1):
        if paused[last] + finals[last] > best:
            best, node, extent = paused[last] + finals[last], last, -1
        if closed[last] + finals[last] > best:
            best, node, extent = closed[last] + finals[last], last, closed_extent[last]
    path, count, time = np.empty((frames, 3), np.int64), 0, frames
    while node < nodes:
        while extent < 0:
            extent = before_pause[time, node]
            time -= 1
        time -= extent + 1
        path[count, 0], path[count, 1], path[count, 2] = node, time, extent
        count += 1
        origin = origins[time, node, extent]
        node, extent = origin // (longest + 1), origin % (longest + 1) - 1
    return best > -np.inf, path[:count]
