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
    ends, slopes, heights = np.full((nodes, longest), -np.inf), np.empty(longest), np.empty(longest)
    floors, floor_origins = np.empty(nodes), np.zeros(nodes, np.int32)
    owners, paused[nodes] = np.empty(longest, np.int64), 0.0
    for time in range(frames + 1):
        floors.fill(-np.inf)
        for node in range(nodes + 1):
            if time:
                if may_pause[node] and closed[node] > paused[node]:
                    paused[node], before_pause[time, node] = closed[node], closed_extent[node]
                paused[node] += gaps[time - 1]
            closed[node] = -np.inf
            for d in range(min(longest, time) * (node < nodes)):
                start = time - d - 1
                end = entries[start % (longest + 1), node, d] + scores[start, d, units[node]]
                ends[node, d] = end
                if end > closed[node]:
                    closed[node], closed_extent[node] = end, d
            # A way in that no change of rate weighs on is a floor for all of a target's durations.
            flat, extent = paused[node], -1
            if weight == 0 and closed[node] > flat:
                flat, extent = closed[node], closed_extent[node]
            for arc in range(offsets[node], offsets[node + 1]):
                if flat + weights[arc] > floors[targets[arc]]:
                    floors[targets[arc]] = flat + weights[arc]
                    floor_origins[targets[arc]] = node * (longest + 1) + extent + 1
        if time == frames:
            break
        now = entries[time % (longest + 1)]
        for target in range(nodes):
            for d in range(longest):
                now[target, d], origins[time, target, d] = floors[target], floor_origins[target]
        for node in np.argsort(-closed[:nodes]):
            lines = 0
            for arc in range(offsets[node], offsets[node + 1]):
                target, line = targets[arc], 0
                if weight <= 0 and closed[node] + weights[arc] <= floors[target]:
                    continue
                if not lines:
                    lines = _envelope(
                        ends[node], rates[units[node]], weight, slopes, heights, owners
                    )
                least = np.inf
                for d in range(longest * (lines > 0)):
                    rate = rates[units[target], d]
                    value = heights[line] + slopes[line] * rate
                    while line + 1 < lines and heights[line + 1] + slopes[line + 1] * rate >= value:
                        line += 1
                        value = heights[line] + slopes[line] * rate
                    value += weight * rate * rate + weights[arc]
                    if value > now[target, d]:
                        now[target, d] = value
                        origins[time, target, d] = node * (longest + 1) + owners[line] + 1
                    least = min(least, now[target, d])
                floors[target] = least if lines else floors[target]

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
