"""Splitting a lattice by the best few whole word histories of each node, for a language model
that looks back without bound (the push-forward algorithm)."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu.word_graph import sweep
from asrstruct.kernels.structures import Dag
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.lattice.distinct import distinct_rows
from asrstruct.lm.lstm import Histories
from asrstruct.spaces.segment_lattice import (
    BOUNDARY,
    Graph,
    Pairs,
    SegmentLattice,
    dag_tensors,
    stored_dag,
)

_ASTRAY = -1  # in place of a position in the reference


class Survival(NamedTuple):
    """A node keeps its best history, and up to ``most`` in all that lie on paths within ``beam``
    of the best. Of those that end in the same ``words`` words, it keeps only the best."""

    most: int
    beam: float
    words: int


@njit(nogil=True, cache=True, inline="always")
def _agreement(tree: list[tuple[int, int, int]], one: int, other: int, most: int) -> int:
    """How many last words two histories share; ``most`` + 1 if they are the same."""
    if one == other:
        return most + 1
    count = 0
    while count < most and tree[one][1] == tree[other][1]:
        one, other, count = tree[one][0], tree[other][0], count + 1
    return count


@njit(nogil=True, cache=True)
def _push(
    arcs: tuple[NDArray, NDArray, NDArray, NDArray],
    openings: NDArray,
    is_final: NDArray,
    floors: NDArray,
    spoken: NDArray,
    most: int,
    words: int,
) -> tuple[NDArray, NDArray, NDArray]:
    """Rows of (source, target, original arc, history), each old node's first new one, and rows of
    the tree of histories.

    ``spoken`` lists the references, each with a ``BOUNDARY`` after it, and ``openings`` holds a
    start node's position there. An arc's label is its word, or negative. A further history needs
    a weight above its node's floor.
    """
    sources, targets, labels, weights = arcs
    tree, children = [(0, BOUNDARY, 0)], {(0, BOUNDARY): 0}
    states, rows = [(0.0, 0, 0)][:0], [(0, 0, 0, 0)][:0]  # a state is (weight, history, position)
    arrivals = [(0.0, 0, 0, 0, 0)][:0]
    firsts, arc = np.zeros(len(floors) + 1, np.int64), 0
    for node in range(len(floors)):
        if openings[node] >= 0 or is_final[node]:
            states.append((0.0, 0, openings[node]))
        arrivals.clear()
        while arc < len(sources) and targets[arc] == node:
            word = labels[arc]
            for source in range(firsts[sources[arc]], firsts[sources[arc] + 1]):
                weight, history, position = states[source]
                if word >= 0:
                    if (history, word) not in children:
                        children[history, word] = len(tree)
                        tree.append((history, word, tree[history][2] + 1))
                    history = children[history, word]
                    follows = position != _ASTRAY and spoken[position] == word
                    position = position + 1 if follows else _ASTRAY
                arrivals.append((-weight - weights[arc], source, arc, history, position))
            arc += 1
        arrivals.sort()
        first, guest = firsts[node], -1  # the guest is a reference that did not earn its place
        for cost, source, origin, history, position in arrivals:
            target, shared = first, -1
            for state in range(first, len(states)):
                agreement = _agreement(tree, history, states[state][1], words)
                if agreement > (words if state == guest else shared):
                    target, shared = state, agreement
            kept = len(states) - first - (guest >= 0)
            earns = kept == 0 or (kept < most and shared < words and -cost >= floors[node])
            if not is_final[node] and (earns or (position != _ASTRAY and shared <= words)):
                target, guest = len(states), guest if earns else len(states)
                states.append((-cost, history, position))
            rows.append((source, target, origin, states[source][1]))
        firsts[node + 1] = len(states)
    table, branches = np.empty((4, len(rows)), np.int64), np.empty((3, len(tree)), np.int64)
    for number, row in enumerate(rows):
        table[:, number] = row
    for number, branch in enumerate(tree):
        branches[:, number] = branch
    return table, firsts, branches


def _pushed(
    lattice: SegmentLattice, references: list[list[int]], survival: Survival
) -> tuple[Dag, NDArray, NDArray, NDArray]:
    """The split graph, its arcs' items, their histories, and the tree of those."""
    dag, items = lattice.graph
    sources, targets, levels, starts, finals = (x.numpy() for x in dag[:5])
    labels = lattice.on_arcs(torch.full_like(lattice.segments.unit, -1), lattice.pairs.word)
    owners = lattice.on_arcs(lattice.segments.utterance, lattice.pairs.utterance).numpy()
    weights = lattice.arc_weights().double().numpy()
    remaining, floors = np.full((2, dag.num_nodes), -np.inf)
    remaining[finals] = 0.0
    sweep(*(x[::-1].copy() for x in (targets, sources, weights)), remaining, True)
    with np.errstate(invalid="ignore"):
        floors[targets] = remaining[starts][owners] - survival.beam - remaining[targets]
    spoken = np.array([word for words in references for word in (*words, BOUNDARY)])
    openings, is_final = np.full(dag.num_nodes, _ASTRAY), np.zeros(dag.num_nodes, bool)
    openings[starts] = np.cumsum([0, *(len(words) + 1 for words in references[:-1])])
    is_final[finals] = True
    arcs = (sources, targets, labels.numpy(), weights)
    limits = (survival.most, survival.words)
    rows, firsts, tree = _push(arcs, openings, is_final, floors, spoken, *limits)
    rows = rows[:, np.argsort(rows[1], kind="stable")]
    levels = np.unique(np.searchsorted(np.sort(rows[2]), levels))
    arrays = (rows[0], rows[1], levels, firsts[starts], firsts[finals])
    split = Dag._make([*map(torch.from_numpy, arrays), int(firsts[-1])])
    return split, items.numpy()[rows[2]], rows[3], tree


@torch.no_grad()
def push_forward(
    lattice: SegmentLattice, survival: Survival
) -> tuple[dict[str, Tensor], Histories, NDArray]:
    """Tensors for ``split_by``, the histories that occur, and that of each of the new pairs.

    Histories survive by the lattice's own weights. A path whose history does not goes on with
    the survivor's that ends most like it. The reference's always survives, so that its paths have
    the same histories in both graphs. The graph grows at most ``survival.most`` + 1 times.
    """
    device, lattice = lattice.lengths.device, lattice.to(CPU)
    count, spaces = len(lattice.scores), {"graph": lattice}
    references: list[list[int]] = [[] for _ in lattice.lengths]
    if lattice.reference_graph is not None:
        spaces["reference"] = lattice.reference()
        references = [[w for w, _, _ in path or ()] for path in spaces["reference"].best_words()]
    tensors, parts, trees, offset = dict[str, Tensor](), [], [], 0
    for name, space in spaces.items():
        dag, items, histories, tree = _pushed(space, references, survival)
        tensors |= dag_tensors(name, dag)
        parts.append(np.stack([items, histories + offset]))
        trees.append(tree + np.array([[offset], [0], [0]]))
        offset += tree.shape[1]

    (items, histories), tree = np.concatenate(parts, 1), np.concatenate(trees, 1)
    is_pair = items >= count
    chosen, ranks = distinct_rows(items[is_pair], histories[is_pair])
    tensors["origins"] = torch.from_numpy(items[is_pair][chosen] - count).int()
    used, after = np.unique(histories[is_pair][chosen], return_inverse=True)
    items[is_pair] = count + ranks
    for name, part in zip(spaces, np.split(items, [parts[0].shape[1]]), strict=False):
        tensors[f"{name}.items"] = torch.from_numpy(part).int()
    parents, words, depths = tree[:, used]
    tensors = moved(tensors, device)
    return tensors, Histories(np.asarray(np.searchsorted(used, parents)), words, depths), after


def split_by(lattice: SegmentLattice, tensors: dict[str, Tensor]) -> SegmentLattice:
    """The same paths, segments and weights, in the graphs that ``push_forward`` gave."""

    def graph(name: str) -> Graph:
        return Graph(stored_dag(name, tensors), tensors[f"{name}.items"].long())

    origins, scores = tensors["origins"].long(), lattice.pair_scores
    if isinstance(scores, Tensor) and scores.ndim:
        scores = scores.index_select(0, origins)
    return replace(
        lattice,
        lm=lattice.lm[origins],
        pairs=Pairs(*(axis[origins] for axis in lattice.pairs)),
        graph=graph("graph"),
        reference_graph=None if lattice.reference_graph is None else graph("reference"),
        marks={},
        pair_scores=scores,
        histories=None if lattice.histories is None else lattice.histories[:, origins],
    )
