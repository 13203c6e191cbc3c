"""Joining arcs between (time, history) nodes into the graph of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.structures import Dag, Segments
from asrstruct.lattice.distinct import distinct_rows
from asrstruct.spaces.segment_lattice import Graph, Pairs, SegmentLattice

CONTEXT, ENTRY = 0, 1
"""The kinds of node: before the choice of the next word, and between that and its segment."""
PAIR = -1


class NumberedArcs(NamedTuple):
    """Arcs between nodes (level, column), where a level is ``2 * time + kind``."""

    utterance: Tensor
    source_level: Tensor
    source_column: Tensor
    target_level: Tensor
    target_column: Tensor
    item: Tensor


def number_nodes(arcs: NumberedArcs, boundary: int, lengths: Tensor) -> Graph:
    """Number the nodes in time order, and drop repeated arcs.

    ``boundary`` is the highest column, which is that of each utterance's first and last node.
    """
    batch = len(lengths)

    def key(level: Tensor | int, utterance: Tensor, column: Tensor | int) -> Tensor:
        return (level * batch + utterance) * (boundary + 1) + column

    everyone = torch.arange(batch, device=lengths.device)
    keys = [
        key(arcs.source_level, arcs.utterance, arcs.source_column),
        key(arcs.target_level, arcs.utterance, arcs.target_column),
        key(CONTEXT, everyone, boundary),
        key(2 * lengths + ENTRY, everyone, boundary),
    ]
    possible, joined = (2 * int(lengths.max()) + 2) * batch * (boundary + 1), torch.cat(keys)
    if possible < 16 * len(joined):
        numbers = (lengths.new_zeros(possible).index_fill_(0, joined, 1).cumsum(0) - 1)[joined]
    else:
        numbers = joined.unique(return_inverse=True)[1]
    sources, targets, starts, finals = numbers.split([len(part) for part in keys])
    num_nodes = int(numbers.max()) + 1
    ends, order = (targets * num_nodes + sources).sort()
    order = order[ends.diff(prepend=ends[:1] - 1) != 0]
    sizes = arcs.target_level[order].unique_consecutive(return_counts=True)[1]
    levels = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
    dag = Dag(sources[order], targets[order], levels, starts, finals, num_nodes)
    return Graph(dag, arcs.item[order])


class Arcs(NamedTuple):
    """One utterance's arcs, as (arcs,) arrays. Column -1 is that of the first and last node.

    An arc carries a segment of ``unit``, over the time between its nodes, or else, where ``unit``
    is ``PAIR``, the step from ``previous`` to ``word`` with its log-probability ``lm``.
    """

    source_level: NDArray
    source_column: NDArray
    target_level: NDArray
    target_column: NDArray
    unit: NDArray
    previous: NDArray
    word: NDArray
    lm: NDArray

    def select(self, rows: NDArray) -> Arcs:
        return Arcs(*(column[rows] for column in self))

    @classmethod
    def join(cls, parts: Sequence[Arcs]) -> Arcs:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def assemble(
    graphs: Sequence[Arcs],
    references: Sequence[Arcs] | None,
    lengths: Tensor,
    num_units: int,
    phone_arcs: bool = False,
) -> SegmentLattice:
    """The lattice of a batch, on the CPU, with all its scores zero."""
    parts = [*graphs, *(references or ())]
    sizes = [len(part.unit) for part in parts]
    arcs, owner = Arcs.join(parts), np.repeat(np.arange(len(parts)) % len(graphs), sizes)
    start, is_pair = arcs.source_level // 2, arcs.unit == PAIR
    spans = [x[~is_pair] for x in (owner, start, arcs.target_level // 2 - start - 1, arcs.unit)]
    steps = [x[is_pair] for x in (owner, arcs.previous, arcs.word, arcs.lm)]
    (one_span, span_ranks), (one_step, step_ranks) = distinct_rows(*spans), distinct_rows(*steps)
    items = np.empty(len(owner), np.int64)
    items[~is_pair], items[is_pair] = span_ranks, step_ranks + len(one_span)

    tensor = torch.from_numpy

    def graph(rows: slice) -> Graph:
        both = np.concatenate([[-1], arcs.source_column[rows], arcs.target_column[rows]])
        histories, columns = np.unique(both, return_inverse=True)
        source, target = ((columns[1:] - 1) % len(histories)).reshape(2, -1)
        fields = (owner[rows], arcs.source_level[rows], source, arcs.target_level[rows], target)
        numbered = NumberedArcs(*map(tensor, (*fields, items[rows])))
        return number_nodes(numbered, len(histories) - 1, lengths)

    middle = sum(sizes[: len(graphs)])
    lm = tensor(steps[3][one_step]).float()
    return SegmentLattice(
        Segments(*(tensor(column[one_span]) for column in spans)),
        lengths,
        num_units,
        lm.new_zeros(len(one_span)),
        lm.new_ones(()),
        lm,
        Pairs(*(tensor(column[one_step]) for column in steps[:3])),
        graph(slice(middle)),
        None if references is None else graph(slice(middle, None)),
        phone_arcs,
    )
