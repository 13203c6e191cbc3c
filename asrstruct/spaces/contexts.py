"""Splitting a lattice's word segments by their neighbours, for cross-word models."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu.word_graph import sweep
from asrstruct.kernels.structures import Dag, Segments
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.spaces.segment_lattice import Graph, SegmentLattice

_ROUNDING = 1e-3


class _Split(NamedTuple):
    """Arcs between nodes (node, left, right), coded in one number each, as is each segment's
    (item, left, right). ``origins`` are the arcs that they were split from."""

    sources: NDArray
    targets: NDArray
    codes: NDArray
    origins: NDArray
    starts: NDArray
    finals: NDArray


def _members(keys: NDArray, nodes: NDArray, width: int) -> tuple[NDArray, NDArray]:
    """For sorted keys ``node * width + class``: each (position in ``nodes``, class) pair."""
    first, end = (np.searchsorted(keys, (nodes + step) * width) for step in (0, 1))
    rows = np.arange(len(nodes)).repeat(end - first)
    return rows, keys[np.arange(len(rows)) + (end - (end - first).cumsum())[rows]] % width


def _split(lattice: SegmentLattice, graph: Graph, edges: NDArray) -> _Split:
    tensors = (*graph.dag[:2], *graph.dag[3:5], graph.items)
    sources, targets, starts, finals, items = (x.numpy() for x in tensors)
    width, silence = lattice.num_units, lattice.num_units - 1
    is_pair = items >= len(lattice.scores)
    units = np.append(lattice.segments.unit.numpy(), silence)[np.where(is_pair, -1, items)]
    opening, closing = edges[:, units]

    def classes(ends: NDArray, near: NDArray, far: NDArray, shown: NDArray) -> NDArray:
        """What a segment shows to its ``near`` node, carried on over any pair."""
        keys = np.unique(np.append(ends * width + silence, (near * width + shown)[~is_pair]))
        rows, carried = _members(keys, far[is_pair], width)
        return np.union1d(keys, near[is_pair][rows] * width + carried)

    origins, left = _members(classes(starts, targets, sources, closing), sources, width)
    rows, right = _members(classes(finals, sources, targets, opening), targets[origins], width)
    origins, left = origins[rows], left[rows]
    passes, is_word = is_pair[origins], units[origins] != silence

    def code(number: NDArray, before: NDArray | int, after: NDArray | int) -> NDArray:
        return (number * width + before) * width + after

    def node(number: NDArray, before: NDArray, after: NDArray) -> NDArray:
        is_end = np.isin(number, np.append(starts, finals))
        return np.where(is_end, code(number, 0, 0), code(number, before, after))

    return _Split(
        node(sources[origins], left, np.where(passes, right, opening[origins])),
        node(targets[origins], np.where(passes, left, closing[origins]), right),
        code(items[origins], np.where(is_word, left, silence), np.where(is_word, right, silence)),
        origins,
        code(starts, 0, 0),
        code(finals, 0, 0),
    )


def _numbered(split: _Split) -> tuple[_Split, int]:
    """With the nodes numbered from zero, and the arcs sorted by target."""
    parts = (split.sources, split.targets, split.starts, split.finals)
    codes, numbers = np.unique(np.concatenate(parts), return_inverse=True)
    sources, targets, starts, finals = np.split(numbers, np.cumsum([len(x) for x in parts[:3]]))
    order = np.argsort(targets, kind="stable")
    arcs = (x[order] for x in (sources, targets, split.codes, split.origins))
    return _Split(*arcs, starts, finals), len(codes)  # type: ignore[call-arg]


def _shortfalls(split: _Split, nodes: int, weights: NDArray, owners: NDArray) -> NDArray:
    """How far the best path through each arc falls below its utterance's best."""
    before, after = np.full((2, nodes), -np.inf)
    before[split.starts] = after[split.finals] = 0.0
    sweep(split.sources, split.targets, weights, before, True)
    sweep(*(x[::-1].copy() for x in (split.targets, split.sources, weights)), after, True)
    through = before[split.sources] + weights + after[split.targets]
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(before[split.finals][owners] - through, nan=np.inf, posinf=np.inf)


def _select(split: _Split, kept: NDArray) -> _Split:
    return _Split(*(x[kept] for x in split[:4]), split.starts, split.finals)  # type: ignore[call-arg]


@torch.no_grad()
def with_contexts(
    lattice: SegmentLattice, edges: NDArray, beam: float
) -> tuple[SegmentLattice, Tensor]:
    """The same paths, with a segment for each pair of neighbours that it has on some path.

    ``edges`` (2, units) names for each unit one that begins, and one that ends, as it does;
    neighbours are told apart by those alone. A segment is dropped if its best path falls over
    ``beam`` below the best of all and the reference has no use for it. Also returns the segment
    that each was split from.
    """
    device, count, width = lattice.lengths.device, len(lattice.scores), lattice.num_units
    lattice = lattice.to(CPU)
    split, nodes = _numbered(_split(lattice, lattice.graph, edges))
    weights = lattice.arc_weights().double().numpy()
    owners = lattice.on_arcs(lattice.segments.utterance, lattice.pairs.utterance).numpy()
    shortfalls = _shortfalls(split, nodes, weights[split.origins], owners[split.origins])
    kept, reference = shortfalls <= beam + _ROUNDING, None
    if lattice.reference_graph is not None:
        reference = _split(lattice, lattice.reference_graph, edges)
        kept |= np.isin(split.codes, reference.codes)
    split = _select(split, kept)
    zeros = np.zeros(len(split.codes))
    split = _select(split, _shortfalls(split, nodes, zeros, owners[split.origins]) == 0)

    codes = np.unique(np.append(split.codes, reference.codes) if reference else split.codes)
    codes = codes[codes < count * width**2]

    tensor = torch.from_numpy

    def graph(part: _Split, old: Graph) -> Graph:
        part, nodes = _numbered(part)
        items, ranks = part.codes // width**2, np.searchsorted(codes, part.codes)
        items = np.where(items < count, ranks, items - count + len(codes))
        level = np.searchsorted(old.dag.levels.numpy(), part.origins, "right")
        levels = np.append(0, np.unique(level, return_counts=True)[1].cumsum())
        arcs = (tensor(part.sources), tensor(part.targets), tensor(levels))
        return Graph(Dag(*arcs, tensor(part.starts), tensor(part.finals), nodes), tensor(items))

    origins, unsplit = tensor(codes // width**2), lattice.reference_graph
    return replace(
        lattice,
        segments=Segments(*(axis[origins] for axis in lattice.segments)),
        scores=lattice.scores[origins],
        graph=graph(split, lattice.graph),
        reference_graph=reference and unsplit and graph(reference, unsplit),
        contexts=tensor(np.stack([codes // width % width, codes % width])),
    ).to(device), moved(origins, device)
