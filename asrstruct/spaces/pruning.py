"""From all segmentations to a lattice of the likely ones, by exact max-marginals."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Segments
from asrstruct.spaces.assembly import CONTEXT, ENTRY, NumberedArcs, number_nodes
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.dense import DenseSpace
from asrstruct.spaces.segment_lattice import BOUNDARY, Graph, Pairs, SegmentLattice

_ROUNDING = 1e-6
_DRAWN = {"beam": 15.0, "slack": 0.5, "starts_per_frame": 6.0}


def _unravelled(places: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """``torch.unravel_index``, whose first call spends a second on importing SymPy."""
    return [places // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]


def _narrowed(floor: Tensor, entries: Tensor, most: Tensor) -> Tensor:
    """Each utterance's ``floor``, raised until at most ``most`` + 1 of its entries reach it."""
    inside = entries.flatten(1) >= floor[:, None]
    counts = inside.sum(1)
    crowded = counts > most + 1
    owners, places = (inside & crowded[:, None]).nonzero().T
    if not len(owners):
        return floor
    values, order = entries.flatten(1)[owners, places].sort(descending=True)
    ranked, counts = values[owners[order].argsort(stable=True)], counts * crowded
    lasts = (counts.cumsum(0) - counts + most.floor()).where(crowded, 0.0).long()
    return ranked[lasts].where(crowded, floor)


def _survivors(
    space: DenseSpace, beam: float, slack: float, starts_per_frame: float
) -> NumberedArcs:
    """An item is a flat index into the dense scores or, after those, into the language model."""
    chain, units = space.chain(), space.columns()
    kernel = body("chain", chain.scores)
    before, after = kernel.forward_tables(chain, True), kernel.backward_tables(chain, True)
    _, frames, durations, num_units = space.scores.shape

    best = after.context[:, 0, -1]
    entries = before.entry + after.entry
    floor = (best - beam).clamp(min=torch.finfo(torch.float64).min)
    floor = _narrowed(floor, entries, starts_per_frame * chain.lengths.double()) - _ROUNDING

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
    pairs = (owner, 2 * at + CONTEXT, previous, 2 * at + ENTRY, following, pair)

    is_word = (column < chain.scores.shape[3]).nonzero()[:, 0]
    utterance, time, column = utterance[is_word], time[is_word], column[is_word]
    ends = time[:, None] + torch.arange(1, durations + 1, device=time.device)
    at_end = (utterance[:, None], ends.clamp(max=frames), column[:, None])
    scores = chain.scores[utterance, time, :, column]
    prefix = before.entry[utterance, time, column][:, None] + scores
    suffix = after.context[at_end]
    best_in = prefix >= before.context[at_end] - slack - _ROUNDING
    best_out = scores + suffix >= after.entry[utterance, time, column][:, None] - slack - _ROUNDING
    fits = ends <= chain.lengths[utterance, None]
    in_beam = prefix + suffix >= floor[utterance, None]
    row, extent = (in_beam & (best_in | best_out) & fits).nonzero().T
    utterance, time, column = utterance[row], time[row], column[row]
    item = segment_item(utterance, time, extent, units[utterance, column])
    words = (utterance, 2 * time + ENTRY, column, 2 * (time + extent + 1) + CONTEXT, column, item)

    skipping = before.context[:, :-1] + chain.gaps[..., None] + after.context[:, 1:]
    utterance, time, column = (skipping >= floor[:, None, None]).nonzero().T
    item = segment_item(utterance, time, 0, num_units - 1)
    gaps = (utterance, 2 * time + CONTEXT, column, 2 * (time + 1) + CONTEXT, column, item)
    return NumberedArcs(*map(torch.cat, zip(pairs, words, gaps, strict=True)))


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
        columns[:, -1].fill_(space.num_units)
        merged = reference._replace(
            source_column=columns[reference.utterance, reference.source_column],
            target_column=columns[reference.utterance, reference.target_column],
        )
        arcs = NumberedArcs(*map(torch.cat, zip(arcs, merged, strict=True)))

    items = arcs.item.unique()
    is_segment = items < space.scores.numel()
    segments = Segments(*_unravelled(items[is_segment], space.scores.shape))
    steps = items[~is_segment] - space.scores.numel()
    utterance, *words = _unravelled(steps, space.lm.shape)

    def graph(some: NumberedArcs, boundary: int) -> Graph:
        numbered = number_nodes(some, boundary, space.lengths)
        return numbered._replace(items=torch.searchsorted(items, numbered.items))

    return SegmentLattice(
        segments,
        space.lengths,
        space.num_units,
        space.scores[tuple(segments)],
        space.lm_weight,
        space.lm.take(steps),
        Pairs(utterance, *(w.masked_fill(w == space.num_units - 1, BOUNDARY) for w in words)),
        graph(arcs, space.num_units),
        None if reference is None else graph(reference, columns.shape[1] - 1),
        pronunciations=space.pronunciations,
    )


def as_lattice(space: HypothesisSpace) -> SegmentLattice:
    """A lattice as it is; of a dense space, its likely paths, with their gradients kept."""
    if isinstance(space, SegmentLattice):
        return space
    assert isinstance(space, DenseSpace)
    lattice = prune(space, **_DRAWN)
    return lattice.weighted(space.scores[tuple(lattice.segments)], space.lm_weight)


@torch.no_grad()
def reference_segments(
    space: DenseSpace, beam: float, slack: float, starts_per_frame: float
) -> Segments:
    """The word segments that ``prune`` would keep for the reference alone."""
    items = _survivors(space.reference(), beam, slack, starts_per_frame).item.unique()
    items = items[(items < space.scores.numel()) & (items % space.num_units < space.num_units - 1)]
    return Segments(*_unravelled(items, space.scores.shape))
