"""N-best lists from a batch's lattice, and a lattice from such lists."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu.word_graph import distinct_paths, sweep
from asrstruct.kernels.structures import Segments
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.spaces.assembly import NumberedArcs, number_nodes
from asrstruct.spaces.segment_lattice import BOUNDARY, Pairs, SegmentLattice


class Step(NamedTuple):
    """A word, or the ``BOUNDARY`` that ends a sentence, with its frames and log-probability."""

    word: int
    start: int
    end: int
    lm: float


class ListedPath(NamedTuple):
    """``items`` are the segments and pairs on the path, numbered as a lattice's graph has them."""

    steps: list[Step]
    weight: float
    items: NDArray

    @property
    def words(self) -> tuple[int, ...]:
        return tuple(step.word for step in self.steps[:-1])


class _Reader:
    def __init__(self, lattice: SegmentLattice) -> None:
        _, self._starts, extents, units = (axis.numpy() for axis in lattice.segments)
        self._ends, self._is_spoken = self._starts + extents + 1, units != lattice.num_units - 1
        self._words, self._lm = lattice.pairs.word.numpy(), lattice.lm.numpy()

    def steps(self, items: NDArray, length: int) -> list[Step]:
        count, steps = len(self._starts), []
        cuts = np.flatnonzero(items >= count).tolist()
        for first, last in zip(cuts, [*cuts[1:], len(items)], strict=True):
            ids, pair = items[first + 1 : last], items[first] - count
            ids = ids[self._is_spoken[ids]]
            start, end = (self._starts[ids[0]], self._ends[ids[-1]]) if len(ids) else (length,) * 2
            steps.append(Step(int(self._words[pair]), int(start), int(end), float(self._lm[pair])))
        return steps


@torch.no_grad()
def best_paths(
    lattice: SegmentLattice, size: int, beams: NDArray | float
) -> list[list[ListedPath]]:
    """For each utterance, the best path of each of its ``size`` best word sequences, best first.

    Those that fall over ``beams``, one for all or one for each utterance, below the best are left
    out. The result is exact.
    """
    lattice = lattice.to(CPU)
    dag, reader = lattice.graph.dag, _Reader(lattice)
    of_arcs = lattice.on_arcs(lattice.segments.utterance, lattice.pairs.utterance)
    words = lattice.on_arcs(torch.zeros_like(lattice.segments.unit), lattice.pairs.word - BOUNDARY)
    on_arcs = (*dag[:2], lattice.graph.items, of_arcs, words, lattice.arc_weights().double())
    sources, targets, items, owners, labels, weights = (x.numpy() for x in on_arcs)
    before, after = np.full((2, dag.num_nodes), -np.inf)
    before[dag.starts.numpy()] = after[dag.finals.numpy()] = 0.0
    sweep(*(x[::-1].copy() for x in (targets, sources, weights)), after, True)
    with np.errstate(invalid="ignore"):
        regrets = after[sources] - (after[targets] + weights)
    regrets[np.isnan(regrets)] = np.inf
    sweep(sources, targets, -regrets, before, True)
    beams = np.broadcast_to(beams, len(lattice.lengths)).clip(max=np.finfo(float).max)
    kept = np.flatnonzero(regrets - before[sources] <= beams[owners])
    kept = kept[np.lexsort((regrets[kept], sources[kept], owners[kept]))]

    def of_utterance(arcs: NDArray, beam: float, length: int) -> list[ListedPath]:
        if not len(arcs):
            return []
        ends = np.unique([sources[arcs], targets[arcs]], return_inverse=True)[1]
        tails, heads = ends.reshape(2, -1)
        offsets = np.searchsorted(tails, np.arange(heads.max() + 1))
        found = distinct_paths(offsets, heads, labels[arcs], regrets[arcs], size)
        return [
            ListedPath(reader.steps(items[path], length), float(weights[path].sum()), items[path])
            for path in (arcs[backwards[::-1]] for backwards in found)
            if regrets[path].sum() <= beam
        ]

    parts = np.split(kept, np.searchsorted(owners[kept], np.arange(1, len(beams))))
    return [*map(of_utterance, parts, beams, lattice.lengths.tolist())]


def weight_differences(
    lattice: SegmentLattice, pairs: Sequence[tuple[ListedPath, ListedPath]]
) -> list[Tensor]:
    """The weight of the first of each two paths less the second's, with its gradient."""
    weights = torch.cat([lattice.scores, lattice.lm_weight * lattice.lm + lattice.pair_scores])
    differences = []
    for first, second in pairs:
        items = moved(torch.from_numpy(np.append(first.items, second.items)), weights.device)
        terms = weights.index_select(0, items).double()
        differences.append(terms[: len(first.items)].sum() - terms[len(first.items) :].sum())
    return differences


Slot = Sequence[tuple[Sequence[Step], float]]
"""Alternatives that end at the same time, each with its weight."""


def lattice_of_slots(like: SegmentLattice, utterances: Sequence[Sequence[Slot]]) -> SegmentLattice:
    """The word lattice whose paths take one alternative from each slot of an utterance.

    The last slot's end with the ``BOUNDARY``. ``like`` gives the lengths and the LM's weight.
    """
    widest = max((len(slot) for slots in utterances for slot in slots), default=0)
    silence = int(like.pairs.word.max()) + 1 if len(like.lm) else 0
    segments: list[tuple[int, int, int, int]] = []
    pairs: list[tuple[int, int, int]] = []
    lm, scores, arcs, depths = list[float](), list[float](), [], []

    def items_of(utterance: int, steps: Sequence[Step], weight: float, time: int) -> list[int]:
        """Pairs count down from -1, until the number of segments is known."""
        items, previous = [], BOUNDARY
        scores.append(weight - float(like.lm_weight) * sum(step.lm for step in steps))
        scores.extend([0.0] * (len(steps) - 1))
        for word, start, end, log_prob in steps:
            if start > time:
                items.append(len(segments))
                segments.append((utterance, time, start - time - 1, silence))
            pairs.append((utterance, previous, word))
            lm.append(log_prob)
            items.append(-len(pairs))
            if word != BOUNDARY:
                items.append(len(segments))
                segments.append((utterance, start, end - start - 1, word))
            previous, time = word, end
        return items

    for utterance, slots in enumerate(utterances):
        level = time = 0
        for number, slot in enumerate(slots, 1):
            chains = [items_of(utterance, steps, weight, time) for steps, weight in slot]
            joint, time = level + max(map(len, chains)), slot[0][0][-1].end
            joint += number == len(slots) and joint % 2 == 0  # the end is at an odd level
            for column, chain in enumerate(chains):
                inner = [(level + step, column) for step in range(1, len(chain))]
                nodes = [(level, widest), *inner, (joint, widest)]
                arcs += [(utterance, *nodes[i], *nodes[i + 1], x) for i, x in enumerate(chain)]
            level = joint
        depths.append(level // 2)

    whole, real = like.lengths.new_tensor, like.scores.new_tensor
    graph = number_nodes(NumberedArcs(*whole(arcs).view(-1, 6).T), widest, whole(depths))
    items = torch.where(graph.items < 0, len(segments) - 1 - graph.items, graph.items)
    return SegmentLattice(
        Segments(*whole(segments).view(-1, 4).T),
        like.lengths,
        silence + 1,
        like.scores.new_zeros(len(segments)),
        like.lm_weight.detach(),
        real(lm),
        Pairs(*whole(pairs).view(-1, 3).T),
        graph._replace(items=items),
        pair_scores=real(scores),
    )
