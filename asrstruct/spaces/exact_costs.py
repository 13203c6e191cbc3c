"""A lattice split so that the costs along each path sum to its exact edit distance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Dag
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.lattice.marking import MarkingBudgetExceeded, mark_graph
from asrstruct.spaces.base import WeightedPaths
from asrstruct.spaces.segment_lattice import BOUNDARY, SegmentLattice, dag_tensors, stored_dag

Level = Literal["words", "phones"]
_NO_WORD, _END, _UNMARKED = 0, -1, -1
_ARC_UNITS = 100  # of the budget, for an arc of the split lattice


@njit(nogil=True, cache=True)
def _split(
    arcs: tuple[NDArray, ...],
    marks: tuple[NDArray, ...],
    starts: NDArray,
    first_states: NDArray,
    num_nodes: int,
    budget: int,
) -> tuple[int, NDArray, NDArray]:
    """The product of a graph with its utterances' marks, or the utterance that is over budget.

    Returns that utterance or -1, rows of (source, target, original arc, cost), and the first
    new node of each old one. Utterances whose first state is ``_UNMARKED`` are copied at no cost.
    """
    sources, targets, labels, owners = arcs
    offsets, words, successors, costs, finals = marks
    states, firsts = [0][:0], np.zeros(num_nodes + 1, np.int64)
    numbers, spent = np.full(len(finals) + 1, -1), np.zeros(len(starts), np.int64)
    opening = np.full(num_nodes, -2)
    opening[starts] = first_states
    rows, count, arc = np.empty((2 * len(sources) + 1, 4), np.int32), 0, 0
    for node in range(num_nodes):
        if opening[node] != -2:
            states.append(opening[node])
        while arc < len(sources) and targets[arc] == node:
            before = count
            for source in range(firsts[sources[arc]], firsts[sources[arc] + 1]):
                state, cost = states[source], 0
                if state != _UNMARKED and labels[arc] == _END:
                    state, cost = _UNMARKED, finals[state]
                elif state != _UNMARKED and labels[arc] != _NO_WORD:
                    low, high = offsets[state], offsets[state + 1]
                    at = low + np.searchsorted(words[low:high], labels[arc])
                    if at == high or words[at] != labels[arc]:
                        continue  # a dead end, which the marks leave out
                    state, cost = successors[at], costs[at]
                if numbers[state] < firsts[node]:
                    numbers[state] = len(states)
                    states.append(state)
                if count == len(rows):
                    rows = np.concatenate((rows, np.empty_like(rows)))
                rows[count, 0], rows[count, 1] = source, numbers[state]
                rows[count, 2], rows[count, 3] = arc, cost
                count += 1
            spent[owners[arc]] += count - before
            if spent[owners[arc]] > budget and first_states[owners[arc]] != _UNMARKED:
                return owners[arc], rows[:0], firsts
            arc += 1
        if len(states) == firsts[node]:
            states.append(_UNMARKED)  # keeps a node that nothing reaches, such as an end
        firsts[node + 1] = len(states)
    return -1, rows[:count], firsts


def _labels(lattice: SegmentLattice) -> tuple[NDArray, NDArray]:
    """Each arc's word + 1, ``_NO_WORD`` or ``_END``; and its utterance."""
    words = (lattice.pairs.word + 1).masked_fill(lattice.pairs.word == BOUNDARY, _END)
    labels = lattice.on_arcs(torch.zeros_like(lattice.segments.unit), words)
    owners = lattice.on_arcs(lattice.segments.utterance, lattice.pairs.utterance)
    return labels.numpy(), owners.numpy()


def _mark(
    lattice: SegmentLattice, arcs: tuple[NDArray, ...], level: Level, budget: int
) -> tuple[tuple[NDArray, ...], NDArray, NDArray]:
    """The batch's marks as one automaton, each one's first state, and which are over budget."""
    pronunciations = None
    if level == "phones":
        if lattice.pronunciations is None:
            raise ValueError("phone errors need the pronunciations of this space's words")
        offsets, phones = lattice.pronunciations
        pronunciations = (np.concatenate([[0], offsets]), phones)
    sources, targets, labels, owners = arcs
    first_states = np.full(len(lattice.lengths), _UNMARKED)
    over = np.zeros(len(first_states), bool)
    parts, num_states, num_arcs = [[np.zeros(0, np.int64)] * 5], 0, 0
    for utterance, path in enumerate(lattice.reference().best_words()):
        if path is None:
            continue
        reference = np.array([word + 1 for word, _, _ in path], np.int64)
        if pronunciations is not None:
            chains = [phones[offsets[word] : offsets[word + 1]] for word, _, _ in path]
            reference = np.concatenate([reference[:0], *chains])
        rows = owners == utterance
        ends = np.unique(np.concatenate([sources[rows], targets[rows]]), return_inverse=True)[1]
        tails, heads = ends.reshape(2, -1)
        words = labels[rows].clip(min=_NO_WORD)
        try:
            marks = mark_graph(
                tails, heads, words, reference, pronunciations=pronunciations, budget=budget
            )
        except MarkingBudgetExceeded:
            over[utterance] = True
            continue
        first_states[utterance] = num_states
        moved = (marks.offsets[1:] + num_arcs, marks.labels, marks.targets + num_states)
        parts.append([*moved, marks.costs, marks.finals])
        num_states, num_arcs = num_states + len(marks.finals), num_arcs + len(marks.labels)
    joined = [np.concatenate(column).astype(np.int64) for column in zip(*parts, strict=True)]
    return (np.concatenate([[0], joined[0]]), *joined[1:]), first_states, over


def error_marks(lattice: SegmentLattice, level: Level, budget: int) -> dict[str, Tensor]:
    """What ``with_exact_costs`` needs that does not depend on the weights, computed once.

    It is kept in ``lattice.marks``. ``budget`` bounds both the marking of an utterance and the
    arcs of its split lattice; the entry ``over_budget`` (batch,) says which exceeded it.
    """
    name, dag = f"marks.{level}.{budget}", lattice.graph.dag
    if f"{name}.costs" not in lattice.marks:
        on_cpu = lattice.detached().to(CPU)
        sources, targets, levels, starts, finals = (x.numpy() for x in on_cpu.graph.dag[:5])
        arcs = (sources, targets, *_labels(on_cpu))
        marks, first_states, over = _mark(on_cpu, arcs, level, budget)
        while True:
            culprit, rows, firsts = _split(
                arcs, marks, starts, first_states, dag.num_nodes, budget // _ARC_UNITS
            )
            if culprit < 0:
                break
            first_states[culprit], over[culprit] = _UNMARKED, True
        new_levels = np.unique(np.searchsorted(rows[:, 2], levels))
        rows = rows[np.argsort(rows[:, 1], kind="stable")]

        def tensor(array: NDArray) -> Tensor:
            return moved(torch.from_numpy(np.ascontiguousarray(array)), lattice.lengths.device)

        places = (rows[:, 0], rows[:, 1], new_levels, firsts[starts], firsts[finals])
        split = Dag._make([*map(tensor, places), int(firsts[-1])])
        lattice.marks.update(dag_tensors(name, split))
        parts = {"origins": rows[:, 2], "costs": rows[:, 3].astype(np.int16), "over_budget": over}
        lattice.marks.update({f"{name}.{part}": tensor(array) for part, array in parts.items()})
    kept = {k: v for k, v in lattice.marks.items() if k.startswith(f"{name}.")}
    return {"marks" + key.removeprefix(name): value for key, value in kept.items()}


@dataclass(frozen=True)
class MarkedLattice(WeightedPaths):
    """The paths of ``original``, whose parts are the arcs of a finer graph."""

    original: SegmentLattice
    dag: Dag
    scores: Tensor
    lm_weight: Tensor
    lm: Tensor
    errors: Tensor
    owners: Tensor
    over_budget: Tensor

    def costs(self) -> Tensor:
        return self.errors

    def reference(self) -> SegmentLattice:
        """Under the weights that ``original`` has."""
        return self.original.reference()

    def total(self, maximum: bool = False) -> Tensor:
        weights = self.scores + self.lm_weight * self.lm
        return body("dag", weights).total(weights, self.dag, maximum)

    def expectation(self, values: Tensor) -> Tensor:
        weights = self.scores + self.lm_weight * self.lm
        terms = (body("dag", weights).marginals(weights, self.dag, False) * values).double()
        return terms.new_zeros(len(self.dag.starts)).index_add(0, self.owners, terms)


def with_exact_costs(lattice: SegmentLattice, level: Level, budget: int) -> MarkedLattice:
    """The same paths and weights. An utterance over budget keeps the lattice's approximation."""
    marks = error_marks(lattice, level, budget)
    items = lattice.graph.items.index_select(0, marks["marks.origins"])

    def on_arcs(segments: Tensor, pairs: Tensor) -> Tensor:
        return torch.cat([segments, pairs]).index_select(0, items)

    owners = on_arcs(lattice.segments.utterance, lattice.pairs.utterance)
    errors, nothing = marks["marks.costs"].to(lattice.scores.dtype), torch.zeros_like(lattice.lm)
    if (over := marks["marks.over_budget"]).any():
        approximate = lattice.costs().to(errors) * over[lattice.segments.utterance]
        errors = errors + on_arcs(approximate, nothing)
    scores = on_arcs(lattice.scores, nothing + lattice.pair_scores)
    lm = on_arcs(torch.zeros_like(lattice.scores), lattice.lm)
    dag = stored_dag("marks", marks)
    return MarkedLattice(lattice, dag, scores, lattice.lm_weight, lm, errors, owners, over)
