"""The word lattices of a hypothesis space, in the form that files hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.transfers import CPU
from asrstruct.lattice.lattice import Lattice
from asrstruct.spaces.segment_lattice import BOUNDARY, SegmentLattice


@njit(nogil=True, cache=True)
def _join_runs(
    sources: NDArray, targets: NDArray, scores: NDArray, is_inner: NDArray
) -> tuple[NDArray, NDArray]:
    """For each arc, the outer node that its run of inner nodes leaves, and the run's log-sum."""
    roots, sums = np.arange(len(is_inner)), np.where(is_inner, -np.inf, 0.0)
    for arc in range(len(sources)):
        source, target = sources[arc], targets[arc]
        if is_inner[target] and sums[source] + scores[arc] > -np.inf:
            roots[target] = roots[source]
            sums[target] = np.logaddexp(sums[target], sums[source] + scores[arc])
    return roots[sources], sums[sources] + scores


def empty_lattice() -> Lattice:
    """One path, with no word."""
    zeros = np.zeros(1, np.int64)
    return Lattice(zeros, zeros + 1, zeros, ("",), np.zeros(1), np.zeros(1), np.zeros(2))


@torch.no_grad()
def word_lattice(
    space: SegmentLattice, utterance: int, words: Sequence[str], frame_rate: float
) -> Lattice | None:
    """One utterance's paths with their weights, or None if it has no path.

    A word's phones become one arc, and so does a pause that nothing branches from. ``acoustic``
    holds all the scores but the language model's, which are in ``graph``.
    """
    space = space.to(CPU)
    segments, pairs, dag = space.segments, space.pairs, space.graph.dag
    rows = space.on_arcs(segments.utterance, pairs.utterance) == utterance

    def on_arcs(of_segments: torch.Tensor | float, of_pairs: torch.Tensor | float) -> NDArray:
        parts = ((of_segments, segments.unit), (of_pairs, pairs.word))
        filled = (torch.as_tensor(x).double().expand_as(like) for x, like in parts)
        return space.on_arcs(*filled)[rows].numpy()

    sources, targets = dag.sources[rows].numpy(), dag.targets[rows].numpy()
    start, end = int(dag.starts[utterance]), int(dag.finals[utterance])
    is_pair, is_pause = on_arcs(0, 1) > 0, on_arcs(segments.unit == space.num_units - 1, 0) > 0
    frames, opened = np.zeros(dag.num_nodes), np.zeros(dag.num_nodes, np.int64)
    frames[targets[~is_pair]] = on_arcs(segments.start + segments.extent + 1, 0)[~is_pair]
    frames[targets[is_pair]] = frames[sources[is_pair]]
    opened[targets[is_pair]] = on_arcs(0, pairs.word - BOUNDARY)[is_pair]

    def count(nodes: NDArray) -> NDArray:
        return np.bincount(nodes, minlength=dag.num_nodes)

    in_word = (count(targets[is_pair]) == 0) & (count(sources[is_pair | is_pause]) == 0)
    in_pause = (count(targets) == 1) & (count(sources) == 1) & (count(targets[is_pause]) == 1)
    is_inner = in_word | (in_pause & (count(sources[is_pause]) == 1))
    is_inner[[start, end]] = False
    scores = on_arcs(space.scores, space.pair_scores)
    roots, acoustic = _join_runs(sources, targets, scores, is_inner)
    keep = ~is_inner[targets] & (acoustic > -np.inf)
    if not space.total(maximum=True)[utterance] > -torch.inf:
        return None
    used, labels = np.unique(np.append(opened[roots[keep]], 0), return_inverse=True)
    words, symbols = space.named(words), {"": 0}  # A hotword may also have been spelled.
    numbers = [0, *(symbols.setdefault(words[label - 1], len(symbols)) for label in used[1:])]
    return Lattice.from_arcs(
        roots[keep],
        targets[keep],
        np.array(numbers)[labels[:-1]],
        (*symbols,),
        acoustic[keep],
        on_arcs(0, space.lm)[keep],
        start,
        end,
        times=frames / frame_rate,
        graph_scale=float(space.lm_weight),
    )


def in_sequence(lattices: Sequence[Lattice]) -> Lattice:
    """Timed lattices with the same scales, one after another, joined by arcs with no word."""
    if len(lattices) < 2:
        return lattices[0] if lattices else empty_lattice()
    numbers, columns, times, nodes = {"": 0}, [], [], 0
    for part in lattices:
        assert part.times is not None
        if nodes:
            columns.append(([nodes - 1], [nodes], [0], [0.0], [0.0]))
        labels = np.array([numbers.setdefault(word, len(numbers)) for word in part.symbols])
        ends = (part.sources + nodes, part.targets + nodes)
        columns.append((*ends, labels[part.labels], part.acoustic, part.graph))  # type: ignore[arg-type]
        times.append(part.times)
        nodes += len(part.times)
    sources, targets, labels, acoustic, graph = map(np.concatenate, zip(*columns, strict=True))
    scaled = max(lattices, key=lambda part: len(part.sources))  # an empty one has no scales
    arcs = replace(scaled, sources=sources, targets=targets, acoustic=acoustic, graph=graph)
    return replace(arcs, labels=labels, symbols=(*numbers,), times=np.concatenate(times))


def path_lattice(words: Sequence[tuple[str, float, float]]) -> Lattice:
    """One path, of (word, start, end) in order, with scores of zero."""
    symbols = ("", *dict.fromkeys(word for word, _, _ in words))
    labels = np.array([0, *(label for word, _, _ in words for label in (symbols.index(word), 0))])
    times = [0.0, *(time for _, start, end in words for time in (start, end))]
    nodes, zeros = np.arange(len(labels)), np.zeros(len(labels))
    return Lattice(nodes, nodes + 1, labels, symbols, zeros, zeros, np.array([*times, times[-1]]))
