"""From all segmentations to a lattice of the likely ones, by exact max-marginals."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Dag, Segments
from asrstruct.lattice.segment_lattice import Graph, SegmentLattice
from asrstruct.segmental.dense_space import DenseSpace

_ROUNDING = 1e-6
_CONTEXT, _ENTRY = 0, 1


class _Arcs(NamedTuple):
    """Arcs between nodes (level, column), where a level is ``2 * time + kind``.

    An item is a flat index into the dense scores or, after those, into the dense language model.
    """

    utterance: Tensor
    source_level: Tensor
    source_column: Tensor
    target_level: Tensor
    target_column: Tensor
    item: Tensor


def _survivors(space: DenseSpace, beam: float, slack: float, starts_per_frame: float) -> _Arcs:
    chain, units = space.chain(), space.columns()
    kernel = body("chain", chain.scores)
    before, after = kernel.forward_tables(chain, True), kernel.backward_tables(chain, True)
    _, frames, durations, num_units = space.scores.shape

    best = after.context[:, 0, -1]
    entries = before.entry + after.entry
    floor = (best - beam).clamp(min=torch.finfo(torch.float64).min)
    for index, length in enumerate(chain.lengths.tolist()):
        inside = entries[index][entries[index] >= floor[index]]
        if len(inside) > starts_per_frame * length + 1:
            floor[index] = inside.topk(int(starts_per_frame * length) + 1, sorted=False)[0].min()
    floor -= _ROUNDING

    def segment_item(
        utterance: Tensor, start: Tensor, extent: Tensor | int, unit: Tensor | int
    ) -> Tensor:
        return ((utterance * frames + start) * durations + extent) * num_units + unit

    utterance, time, column = (entries >= floor[:, None, None]).nonzero().T
    weights = before.context[utterance, time] + chain.transitions[utterance, :, column]
    needed = floor[utterance] - after.entry[utterance, time, column]
    row, previous = (weights >= needed[:, None]).nonzero().T
    owner, at, following = utterance[row], time[row], column[row]
    pair = (owner * num_units + units[owner, previous]) * num_units + units[owner, following]
    pair += space.scores.numel()
    pairs = (owner, 2 * at + _CONTEXT, previous, 2 * at + _ENTRY, following, pair)

    is_word = column < chain.scores.shape[3]
    utterance, time, column = utterance[is_word], time[is_word], column[is_word]
    ends = time[:, None] + torch.arange(1, durations + 1, device=time.device)
    at_end = (utterance[:, None], ends.clamp(max=frames), column[:, None])
    scores = chain.scores[utterance, time, :, column]
    prefix = before.entry[utterance, time, column][:, None] + scores
    suffix = after.context[at_end]
    best_in = prefix >= before.context[at_end] - slack - _ROUNDING
    best_out = scores + suffix >= after.entry[utterance, time, column][:, None] - slack - _ROUNDING
    fits = ends <= chain.lengths[utterance, None]
    row, extent = (
        ((prefix + suffix >= floor[utterance, None]) & (best_in | best_out) & fits).nonzero().T
    )
    utterance, time, column = utterance[row], time[row], column[row]
    item = segment_item(utterance, time, extent, units[utterance, column])
    words = (utterance, 2 * time + _ENTRY, column, 2 * (time + extent + 1) + _CONTEXT, column, item)

    skipping = before.context[:, :-1] + chain.gaps[..., None] + after.context[:, 1:]
    utterance, time, column = (skipping >= floor[:, None, None]).nonzero().T
    item = segment_item(utterance, time, 0, num_units - 1)
    gaps = (utterance, 2 * time + _CONTEXT, column, 2 * (time + 1) + _CONTEXT, column, item)
    return _Arcs(*map(torch.cat, zip(pairs, words, gaps, strict=True)))


def _graph(arcs: _Arcs, boundary: int, lengths: Tensor, items: Tensor) -> Graph:
    """Number the nodes in time order, and drop repeated arcs."""
    batch = len(lengths)

    def key(level: Tensor | int, utterance: Tensor, column: Tensor | int) -> Tensor:
        return (level * batch + utterance) * (boundary + 1) + column

    everyone = torch.arange(batch, device=lengths.device)
    keys = [
        key(arcs.source_level, arcs.utterance, arcs.source_column),
        key(arcs.target_level, arcs.utterance, arcs.target_column),
        key(_CONTEXT, everyone, boundary),
        key(2 * lengths + _ENTRY, everyone, boundary),
    ]
    used = lengths.new_zeros((2 * int(lengths.max()) + 2) * batch * (boundary + 1))
    numbers = used.index_fill_(0, torch.cat(keys), 1).cumsum(0) - 1
    sources, targets, starts, finals = (numbers[part] for part in keys)
    num_nodes = int(numbers[-1]) + 1
    ends, order = (targets * num_nodes + sources).sort()
    order = order[ends.diff(prepend=ends[:1] - 1) != 0]
    sizes = arcs.target_level[order].unique_consecutive(return_counts=True)[1]
    levels = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
    dag = Dag(sources[order], targets[order], levels, starts, finals, num_nodes)
    return Graph(dag, torch.searchsorted(items, arcs.item[order]))


@torch.no_grad()
def prune(space: DenseSpace, beam: float, slack: float, starts_per_frame: float) -> SegmentLattice:
    """Keep the segments of ``space`` that lie on a good path, or on a good path of the reference.

    Args:
        beam: how far the best path through a segment may fall below the best of all.
        slack: how far a segment may fall below both the best way to its end and the best way
            from its start. This thins out the variants of a word that differ in both boundaries.
        starts_per_frame: the beam narrows until an utterance has no more (start, word) pairs than
            this for each frame.

    The best path through each kept segment is kept whole, so the best path of all is unchanged.
    """
    arcs = _survivors(space, beam, slack, starts_per_frame)
    reference = None
    if space.transcripts is not None:
        restricted = space.reference()
        reference = _survivors(restricted, beam, slack, starts_per_frame)
        columns = restricted.columns()
        columns[:, -1] = space.num_units
        merged = reference._replace(
            source_column=columns[reference.utterance, reference.source_column],
            target_column=columns[reference.utterance, reference.target_column],
        )
        arcs = _Arcs(*map(torch.cat, zip(arcs, merged, strict=True)))

    items = arcs.item.unique()
    is_segment = items < space.scores.numel()
    segments = Segments(*torch.unravel_index(items[is_segment], space.scores.shape))
    return SegmentLattice(
        segments,
        space.lengths,
        space.num_units,
        space.scores[tuple(segments)],
        space.lm_weight,
        space.lm.take(items[~is_segment] - space.scores.numel()),
        _graph(arcs, space.num_units, space.lengths, items),
        None
        if reference is None
        else _graph(reference, columns.shape[1] - 1, space.lengths, items),
    )
