"""Tying the states of triphones, by a tree of questions about their neighbours.

A context is a symbol: ``PAUSE``, a phone within the word, or a phone across a word boundary. A
root is one state of one phone, numbered as its monophone pdf is.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

UNKNOWN, PAUSE = -1, 0
_VARIANCE_FLOOR = 0.01


def symbol(phone: int | NDArray, across: bool | NDArray) -> int | NDArray:
    return 1 + 2 * phone + across


class ContextStatistics(NamedTuple):
    """For each seen (root, left, right): its frames, their sums and their sums of squares."""

    contexts: NDArray
    statistics: NDArray


@njit(nogil=True, cache=True)
def _descend(entries: NDArray, nodes: NDArray, answers: NDArray, contexts: NDArray) -> NDArray:
    pdfs = np.empty(len(contexts), np.int64)
    for row in range(len(contexts)):
        at = entries[contexts[row, 0]]
        while at >= 0:
            context = contexts[row, 1 + nodes[at, 0]]
            if context == UNKNOWN:
                at = ~contexts[row, 0]
            else:
                at = nodes[at, 2 if answers[nodes[at, 1], min(context, len(answers.T) - 1)] else 3]
        pdfs[row] = ~at
    return pdfs


@njit(nogil=True, cache=True)
def add_rows(sums: NDArray, places: NDArray, values: NDArray, rows: NDArray, by: NDArray) -> None:
    """``sums[places[i]] += by[i] * values[rows[i]]``, for places that may repeat."""
    for n in range(len(places)):
        total, added = sums[places[n]], values[rows[n]]
        for value in range(len(total)):
            total[value] += by[n] * added[value]


@dataclass(frozen=True)
class ContextTree:
    """A node is (side, question, yes, no), and a question lists the symbols that answer yes.

    ``entries`` holds the top of each root's tree. There and in nodes, ``~n`` stands for pdf n.
    """

    entries: list[int]
    nodes: list[list[int]]
    questions: list[list[int]]

    @classmethod
    def untied(cls, roots: int) -> ContextTree:
        return cls([~root for root in range(roots)], [], [])

    @cached_property
    def _arrays(self) -> tuple[NDArray, NDArray, NDArray]:
        symbols = max((max(question) for question in self.questions), default=0) + 2
        answers = np.zeros((len(self.questions), symbols), bool)
        for row, question in zip(answers, self.questions, strict=True):
            row[question] = True
        nodes = np.array(self.nodes, np.int64).reshape(-1, 4)
        # Children follow their parents, so that every descent ends, whatever a file holds.
        steps, asked = nodes[:, 2:] - np.arange(len(nodes))[:, None], nodes[:, :2]
        if (
            ((nodes[:, 2:] >= 0) & (steps <= 0)).any()
            or max(nodes[:, 2:].max(initial=-1), *self.entries) >= len(nodes)
            or ((asked < 0) | (asked >= (2, len(answers)))).any()
        ):
            raise ValueError("the nodes of the decision tree do not hold together")
        return np.array(self.entries), nodes, answers

    def pdfs(self, contexts: NDArray) -> NDArray:
        """For (n, 3) of root, left and right; the root's own where an ``UNKNOWN`` side matters."""
        roots = len(self.entries)
        if len(contexts) and not 0 <= contexts[:, 0].min() <= contexts[:, 0].max() < roots:
            raise ValueError("the decision tree has too few roots")
        return _descend(*self._arrays, contexts)


def log_likelihood(statistics: NDArray) -> NDArray:
    """That of the frames under their own diagonal Gaussian, up to a constant for each frame."""
    counts = statistics[..., :1]
    means, squares = np.split(statistics[..., 1:] / counts.clip(min=1e-10), 2, -1)
    variances = (squares - means**2).clip(min=0.0)
    floored = variances.clip(min=_VARIANCE_FLOOR)
    return -0.5 * (counts * (np.log(floored) + variances / floored)).sum(-1)


def _clusters(statistics: NDArray) -> list[frozenset[int]]:
    """Every set that arises in merging, again and again, the two phones that lose least by it."""
    seen = np.flatnonzero(statistics[:, 0] > 0)
    members, statistics = [frozenset([int(phone)]) for phone in seen], statistics[seen]
    found, alive = list(members), np.ones(len(seen), bool)

    def losses_of(row: int) -> NDArray:
        apart = log_likelihood(statistics) + log_likelihood(statistics[row])
        others = alive & (np.arange(len(seen)) != row)
        return np.where(others, apart - log_likelihood(statistics + statistics[row]), np.inf)

    losses = np.array([losses_of(row) for row in range(len(seen))])
    for _ in range(len(seen) - 1):
        kept, gone = divmod(int(losses.argmin()), len(seen))
        statistics[kept] += statistics[gone]
        members[kept] |= members[gone]
        alive[gone], losses[gone], losses[:, gone] = False, np.inf, np.inf
        losses[kept] = losses[:, kept] = losses_of(kept)
        found.append(members[kept])
    return found


def find_questions(by_state: NDArray) -> list[list[int]]:
    """Questions from statistics (phones, states, size): which phones sound alike in some state.

    Two more ask whether the neighbour is a pause, and whether it lies outside the word.
    """
    phones = range(len(by_state))
    sets = {found for state in by_state.transpose(1, 0, 2) for found in _clusters(state)}
    ordered = sorted(map(sorted, sets), key=lambda ids: (len(ids), ids))
    alike = [[int(symbol(p, across)) for p in ids for across in (False, True)] for ids in ordered]
    return [[PAUSE], [PAUSE, *(int(symbol(p, True)) for p in phones)], *alike]


@njit(nogil=True, cache=True)
def _fit(statistics: NDArray) -> float:
    """``log_likelihood`` of one row."""
    count, dim, total = max(statistics[0], 1e-10), len(statistics) // 2, 0.0
    for value in range(1, dim + 1):
        variance = max(statistics[dim + value] / count - (statistics[value] / count) ** 2, 0.0)
        floored = max(variance, _VARIANCE_FLOOR)
        total += np.log(floored) + variance / floored
    return -0.5 * statistics[0] * total


@njit(nogil=True, cache=True)
def _best_split(by_symbol: NDArray, answers: NDArray, min_frames: float) -> tuple[float, int, int]:
    """The gain, the side and the question, from statistics (sides, symbols, size)."""
    total, best = by_symbol[0].sum(0), (0.0, 0, 0)
    whole, yes = _fit(total), np.empty_like(total)
    for side in range(2):
        seen, tried = np.flatnonzero(by_symbol[side, :, 0] > 0), {-1.0}
        for question in range(len(answers)):
            count = 0.0
            for context in seen:
                count += answers[question, context] * by_symbol[side, context, 0]
            if min(count, total[0] - count) < min_frames:
                continue
            yes[:] = 0.0
            for context in seen:
                if answers[question, context]:
                    for value in range(len(yes)):
                        yes[value] += by_symbol[side, context, value]
            if yes.sum() not in tried:  # many questions part a node's few symbols alike
                tried.add(yes.sum())
                gain = _fit(yes) + _fit(total - yes) - whole
                if gain > best[0]:
                    best = (gain, side, question)
    return best


def grow_tree(
    seen: ContextStatistics, questions: list[list[int]], roots: int, leaves: int, min_frames: float
) -> tuple[ContextTree, list[int]]:
    """Make the splits that gain most likelihood, until there are ``leaves`` or none is left.

    Also returns each pdf's parent. The ``roots`` keep their pdfs, and new ones follow.
    """
    size = max(int(seen.contexts[:, 1:].max()), *map(max, questions)) + 1
    answers = np.array([np.isin(np.arange(size), question) for question in questions], float)
    entries, nodes = ContextTree.untied(roots).entries, list[list[int]]()
    queue: list[tuple[float, int, int, int, NDArray, list[int], int]] = []
    order, places, ones = count(), {}, np.ones(len(seen.contexts))

    def consider(rows: NDArray, holder: list[int], slot: int) -> None:
        by_symbol = np.zeros((2, size, seen.statistics.shape[1]))
        for side in range(2):
            add_rows(by_symbol[side], seen.contexts[rows, 1 + side], seen.statistics, rows, ones)
        gain, side, question = _best_split(by_symbol, answers, float(min_frames))
        if gain > 0:
            heapq.heappush(queue, (-gain, next(order), side, question, rows, holder, slot))

    by_root = np.argsort(seen.contexts[:, 0], kind="stable")
    edges = np.searchsorted(seen.contexts[by_root, 0], np.arange(1, roots))
    for root, rows in enumerate(np.split(by_root, edges)):
        consider(rows, entries, root)
    while queue and roots + len(nodes) < leaves:
        _, _, side, question, rows, holder, slot = heapq.heappop(queue)
        holder[slot], places[len(nodes)] = len(nodes), int(seen.contexts[rows[0], 0])
        nodes.append([side, question, -1, -1])
        is_yes = answers[question, seen.contexts[rows, 1 + side]] > 0
        consider(rows[is_yes], nodes[-1], 2)
        consider(rows[~is_yes], nodes[-1], 3)

    parents = list(range(roots))
    for number, node in enumerate(nodes):
        for slot in (2, 3):
            if node[slot] < 0:
                node[slot] = ~len(parents)
                parents.append(places[number])
    return ContextTree(entries, nodes, questions), parents
