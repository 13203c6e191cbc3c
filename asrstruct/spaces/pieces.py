"""Taking some utterances out of a batch's lattice, and putting such pieces together again.

A lattice that is taken apart is as a search drew it, with no scores on pairs and no histories. The
pieces may have been weighed since, with one weight on the language model; histories are dropped.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.kernels.structures import Dag, Segments
from asrstruct.spaces.new_words import merged, renumbered
from asrstruct.spaces.segment_lattice import Graph, Pairs, SegmentLattice


def _kept_graph(graph: Graph, kept_items: Tensor, rows: slice) -> Graph:
    dag, kept = graph.dag, kept_items[graph.items]
    ends = (dag.sources[kept], dag.targets[kept], dag.starts[rows], dag.finals[rows])
    nodes, numbers = torch.cat(ends).unique(return_inverse=True)
    sources, targets, starts, finals = numbers.split([*map(len, ends)])
    levels = pad(kept.cumsum(0), (1, 0))[dag.levels].unique()
    items = (kept_items.cumsum(0) - 1)[graph.items[kept]]
    return Graph(Dag(sources, targets, levels, starts, finals, len(nodes)), items)


def piece_of(lattice: SegmentLattice, rows: slice) -> tuple[SegmentLattice, Tensor]:
    """The lattice of these utterances, and where each of its segments was."""
    lengths, numbers = lattice.lengths[rows].contiguous(), torch.full_like(lattice.lengths, -1)
    numbers[rows] = torch.arange(len(lengths), device=lengths.device)
    segments = lattice.segments._replace(utterance=numbers[lattice.segments.utterance])
    pairs = lattice.pairs._replace(utterance=numbers[lattice.pairs.utterance])
    origins, steps = (segments.utterance >= 0).nonzero()[:, 0], pairs.utterance >= 0
    kept, reference = torch.cat([segments.utterance >= 0, steps]), lattice.reference_graph
    return replace(
        lattice,
        segments=Segments(*(axis[origins] for axis in segments)),
        lengths=lengths,
        scores=lattice.scores[origins],
        lm=lattice.lm[steps],
        pairs=Pairs(*(axis[steps] for axis in pairs)),
        graph=_kept_graph(lattice.graph, kept, rows),
        reference_graph=reference and _kept_graph(reference, kept, rows),
        marks={},
        contexts=None if lattice.contexts is None else lattice.contexts[:, origins],
    ), origins


def _joined_graph(graphs: Sequence[Graph], items: Sequence[Tensor], order: Tensor) -> Graph:
    dags = [graph.dag for graph in graphs]
    nodes = [0, *accumulate(dag.num_nodes for dag in dags)]
    arcs = [0, *accumulate(len(dag.sources) for dag in dags)]

    def joined(part: str, firsts: Sequence[int]) -> Tensor:
        return torch.cat([getattr(d, part) + first for d, first in zip(dags, firsts, strict=False)])

    on_arcs = (joined("sources", nodes), joined("targets", nodes), joined("levels", arcs).unique())
    dag = Dag(*on_arcs, joined("starts", nodes)[order], joined("finals", nodes)[order], nodes[-1])
    return Graph(dag, torch.cat([new[old.items] for old, new in zip(graphs, items, strict=True)]))


def _with_the_same_words(pieces: Sequence[SegmentLattice]) -> Sequence[SegmentLattice]:
    if not any(piece.new_words for piece in pieces):
        return pieces
    known, same = pieces[0].known_words, []
    new, tables = merged([piece.new_words for piece in pieces], known)

    def anew(units: Tensor, numbers: NDArray) -> Tensor:
        return units.new_tensor(renumbered(units.cpu().numpy(), known, numbers))

    for piece, numbers in zip(pieces, tables, strict=True):
        unit, previous, word = (anew(x, numbers) for x in (piece.segments.unit, *piece.pairs[1:]))
        contexts = None if piece.contexts is None else anew(piece.contexts, numbers)
        segments, pairs = piece.segments._replace(unit=unit), Pairs(piece.pairs[0], previous, word)
        piece = replace(piece, segments=segments, pairs=pairs, contexts=contexts, new_words=new)
        same.append(replace(piece, num_units=known + len(new) + 1))
    return same


def whole_of(pieces: Sequence[SegmentLattice]) -> tuple[SegmentLattice, Tensor]:
    """The lattice in which utterance u of piece k is number ``u * len(pieces) + k``.

    Also gives the place of each of its segments among all the pieces' segments in turn.
    """
    pieces = _with_the_same_words(pieces)
    first, count = pieces[0], len(pieces)

    def by_utterance(tables: Sequence[Sequence[Tensor]]) -> tuple[list[Tensor], Tensor]:
        renumbered = ((owners * count + k, *rest) for k, (owners, *rest) in enumerate(tables))
        columns = [*map(torch.cat, zip(*renumbered, strict=True))]
        order = columns[0].argsort(stable=True)
        return [column[order] for column in columns], order

    (_, lengths), order = by_utterance(
        [(torch.arange(len(x.lengths), device=x.lengths.device), x.lengths) for x in pieces]
    )
    (*segments, scores), origins = by_utterance([(*x.segments, x.scores) for x in pieces])
    (*pairs, lm, pair_scores), steps = by_utterance(
        [(*x.pairs, x.lm, torch.zeros_like(x.lm) + x.pair_scores) for x in pieces]
    )
    of_segments = origins.argsort().split([len(x.scores) for x in pieces])
    of_pairs = (len(origins) + steps.argsort()).split([len(x.lm) for x in pieces])
    items = [*map(torch.cat, zip(of_segments, of_pairs, strict=True))]
    references = [x.reference_graph for x in pieces if x.reference_graph is not None]
    contexts = [x.contexts for x in pieces if x.contexts is not None]
    return replace(
        first,
        segments=Segments(*segments),
        lengths=lengths,
        scores=scores,
        lm=lm,
        pairs=Pairs(*pairs),
        pair_scores=pair_scores,
        histories=None,
        graph=_joined_graph([x.graph for x in pieces], items, order),
        reference_graph=_joined_graph(references, items, order) if references else None,
        marks={},
        contexts=torch.cat(contexts, 1)[:, origins] if contexts else None,
    ), origins
