"""Forward and backward sums over a word lattice: posteriors and pruning."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.kernels.cpu.word_graph import sweep
from asrstruct.lattice.lattice import Lattice


class FramePosteriors(NamedTuple):
    """Word ``labels[i]`` covers ``frames[i]`` with probability ``posteriors[i]``."""

    labels: NDArray
    frames: NDArray
    posteriors: NDArray


def arc_posteriors(lattice: Lattice, scale: float | None = None) -> NDArray:
    """(arcs,) the probability of passing along each arc, in O(arcs).

    A path's probability goes as exp(``scale`` * weight). The default scale is 1 / ``graph_scale``,
    which leaves the language model a probability and flattens the acoustic scores instead.
    """
    weights = scaled_weights(lattice, scale)
    before, after = prefix_scores(lattice, weights), suffix_scores(lattice, weights)
    through = before[lattice.sources] + weights + after[lattice.targets]
    return np.exp(np.minimum(through - after[0], 0.0))


def frame_posteriors(
    lattice: Lattice, frame_rate: float, scale: float | None = None
) -> FramePosteriors:
    """The posterior of each word at each frame that one of its arcs covers, by label and frame.

    Times are rounded to the nearest of ``frame_rate`` frames a second. What a frame's posteriors
    lack of one belongs to no word. ``scale`` is that of ``arc_posteriors``.
    """
    if not 0 < frame_rate < math.inf:
        raise ValueError(f"frame_rate must be positive, not {frame_rate}")
    frames = np.rint(required_times(lattice) * frame_rate).astype(np.int64)
    starts, ends = frames[lattice.sources], frames[lattice.targets]
    kept = (lattice.labels != 0) & (starts < ends)
    masses, labels = arc_posteriors(lattice, scale)[kept], lattice.labels[kept]
    # Each word has its own stretch of one axis, on which its arcs open and close.
    first, width = frames.min(), np.ptp(frames) + 1
    places = np.concatenate([starts[kept], ends[kept]]) - first + np.tile(labels, 2) * width
    places, events = np.unique(places, return_inverse=True)
    signs = np.repeat([1, -1], len(masses))
    levels = np.bincount(events, signs * np.tile(masses, 2)).cumsum().clip(0.0, 1.0)
    runs = np.flatnonzero(np.bincount(events, signs).cumsum())
    lengths = places[runs + 1] - places[runs]
    covered = np.repeat(places[runs] - lengths.cumsum() + lengths, lengths)
    covered += np.arange(len(covered))
    return FramePosteriors(covered // width, covered % width + first, levels[runs].repeat(lengths))


def prune_lattice(lattice: Lattice, beam: float) -> Lattice:
    """The arcs that lie on a path whose weight is within ``beam`` of the best, in O(arcs)."""
    if not beam >= 0:
        raise ValueError(f"beam must be at least 0, not {beam}")
    losses = regrets(lattice)
    kept = losses - prefix_scores(lattice, -losses, maximum=True)[lattice.sources] <= beam
    ends = lattice.sources[kept], lattice.targets[kept]
    words = lattice.labels[kept], lattice.symbols
    scores = lattice.acoustic[kept], lattice.graph[kept]
    pruned = Lattice.from_arcs(*ends, *words, *scores, 0, lattice.num_nodes - 1, lattice.times)
    arrays = ("sources", "targets", "labels", "acoustic", "graph", "times")
    return replace(lattice, **{name: getattr(pruned, name) for name in arrays})


def scaled_weights(lattice: Lattice, scale: float | None) -> NDArray:
    """(arcs,) the weights that posteriors come from."""
    if scale is None:
        scale = 1 / lattice.graph_scale if lattice.graph_scale > 0 else 1.0
    if not 0 <= scale < math.inf:
        raise ValueError(f"scale must be finite and at least 0, not {scale}")
    return scale * lattice.weights


def prefix_scores(lattice: Lattice, weights: NDArray, maximum: bool = False) -> NDArray:
    """(nodes,) the log-sum, or the best, of the weights of paths from the start to each node."""
    values = np.full(lattice.num_nodes, -np.inf)
    values[0] = 0.0
    return sweep(lattice.sources, lattice.targets, weights, values, maximum)


def suffix_scores(lattice: Lattice, weights: NDArray, maximum: bool = False) -> NDArray:
    """(nodes,) the same for paths from each node to the end."""
    values = np.full(lattice.num_nodes, -np.inf)
    values[-1] = 0.0
    backwards = (axis[::-1].copy() for axis in (lattice.targets, lattice.sources, weights))
    sweep(*backwards, values, maximum)
    if not np.isfinite(values[0]) or np.isnan(weights).any():
        raise InputError(f"lattice '{lattice.name}': its paths have no finite total weight")
    return values


def regrets(lattice: Lattice) -> NDArray:
    """(arcs,) what each arc loses against the best way on from its source: exactly 0 for that."""
    weights = lattice.weights
    after = suffix_scores(lattice, weights, maximum=True)
    onwards = after[lattice.targets] + weights
    losses = np.full(len(weights), np.inf)
    return np.subtract(after[lattice.sources], onwards, out=losses, where=onwards > -np.inf)


def required_times(lattice: Lattice) -> NDArray:
    if lattice.times is None:
        raise InputError(f"lattice '{lattice.name}' has no times")
    return lattice.times
