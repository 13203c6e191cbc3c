"""Marking a lattice: the arguments, and the choice of method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from asrstruct.lattice.lattice import Lattice
from asrstruct.lattice.marking.budget import DEFAULT_BUDGET, Budget
from asrstruct.lattice.marking.dominance import mark_by_dominance
from asrstruct.lattice.marking.marks import ErrorMarks
from asrstruct.lattice.marking.sequences import word_sequences
from asrstruct.lattice.marking.shortest_distance import mark_by_semiring
from asrstruct.lattice.marking.spelling import numbered_phones, phone_graph

_METHODS = {"auto": mark_by_dominance, "dominance": mark_by_dominance, "semiring": mark_by_semiring}


def mark_errors(
    lattice: Lattice,
    reference: Sequence[str],
    *,
    lexicon: Mapping[str, Sequence[str]] | None = None,
    method: str = "auto",
    budget: int = DEFAULT_BUDGET,
) -> ErrorMarks:
    """Give each word sequence of ``lattice`` its Levenshtein distance from ``reference``.

    No path is pruned, so the result can be exponentially larger than the lattice.

    Args:
        reference: the true words. Words match in any letter case.
        lexicon: each word's phones. With it, the distance is between phone sequences.
        method: "dominance", "semiring", or "auto" for the faster. Their results are the same.
        budget: in units of about one byte kept or 20 ns of work, counted the same on any machine.

    Raises:
        MarkingBudgetExceeded: if the budget does not suffice.
        InputError: if the lexicon lacks a word of the lattice or the reference.
    """
    used, labels = _renumbered(lattice.labels)
    words = [lattice.symbols[label] for label in used[1:].tolist()]
    truth, pronunciations, _ = numbered_phones(reference, words, lexicon)
    graph = _checked(lattice.sources, lattice.targets, labels)
    marks = _mark(graph, used, truth, pronunciations, method, budget)
    return replace(marks, symbols=lattice.symbols)


def mark_phones(
    lattice: Lattice,
    reference: Sequence[str],
    *,
    lexicon: Mapping[str, Sequence[str]] | None,
    method: str = "auto",
    budget: int = DEFAULT_BUDGET,
) -> ErrorMarks:
    """``mark_errors``, but the result accepts the lattice's phone sequences."""
    used, labels = _renumbered(lattice.labels)
    words = [lattice.symbols[label] for label in used[1:].tolist()]
    truth, pronunciations, phones = numbered_phones(reference, words, lexicon)
    graph = phone_graph(lattice.sources, lattice.targets, labels, pronunciations)
    return replace(mark_graph(*graph, truth, method=method, budget=budget), symbols=phones)


def mark_graph(
    sources: ArrayLike,
    targets: ArrayLike,
    labels: ArrayLike,
    reference: ArrayLike,
    *,
    pronunciations: tuple[ArrayLike, ArrayLike] | None = None,
    method: str = "auto",
    budget: int = DEFAULT_BUDGET,
) -> ErrorMarks:
    """``mark_errors`` on integers.

    Arcs come in any order and lead to higher nodes. Node 0 starts, the highest node ends, and label
    0 is no word. With ``pronunciations`` = (offsets, phones), label ``w`` is pronounced
    ``phones[offsets[w]:offsets[w + 1]]``, and ``reference`` holds phones.
    """
    sources, targets, labels = _checked(sources, targets, labels)
    used, labels = _renumbered(labels)
    if pronunciations is None:
        chains = [[label] for label in used[1:].tolist()]
    else:
        offsets, phones = np.asarray(pronunciations[0]), np.asarray(pronunciations[1])
        if used[-1] and used[-1] + 1 >= len(offsets):
            raise ValueError(f"label {used[-1]} has no pronunciation")
        ranges = zip(offsets[used[1:]].tolist(), offsets[used[1:] + 1].tolist(), strict=True)
        chains = [phones[first:end].tolist() for first, end in ranges]
    truth = np.asarray(reference, np.int64).tolist()
    return _mark((sources, targets, labels), used, truth, [[], *chains], method, budget)


def _checked(*arrays: ArrayLike) -> tuple[NDArray, NDArray, NDArray]:
    sources, targets, labels = (np.asarray(array, np.int64) for array in arrays)
    if sources.ndim != 1 or not sources.shape == targets.shape == labels.shape:
        raise ValueError("sources, targets and labels must be vectors of one length")
    if ((sources < 0) | (sources >= targets) | (labels < 0)).any():
        raise ValueError("arcs must lead to higher nodes, and no node or label may be negative")
    return sources, targets, labels


def _renumbered(labels: NDArray) -> tuple[NDArray, NDArray]:
    """The labels in use, after 0, and each arc's index among them."""
    present = np.bincount(labels, minlength=1) > 0
    present[0] = True
    return np.flatnonzero(present).astype(np.int32), (np.cumsum(present) - 1)[labels]


def _mark(
    graph: tuple[NDArray, NDArray, NDArray],
    used: NDArray,
    reference: list[int],
    pronunciations: list[list[int]],
    method: str,
    budget: int,
) -> ErrorMarks:
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
    remaining = Budget(budget)
    lattice = word_sequences(*graph, remaining)
    return _METHODS[method](lattice, used, reference, pronunciations, remaining)
