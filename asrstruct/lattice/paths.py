"""Single paths through a word lattice: the best, the N best and the one with the fewest errors."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.word_graph import distinct_paths, follow, suffix_errors
from asrstruct.lattice.lattice import Lattice
from asrstruct.lattice.posteriors import regrets
from asrstruct.text.case import caseless


@dataclass(frozen=True)
class LatticePath:
    """A path from a lattice's start to its end.

    Attributes:
        times: each word's start and end in seconds, or None if the lattice has no times.
        acoustic: the sum of the arcs' acoustic scores, unscaled.
        graph: the sum of their graph scores, unscaled.
        weight: the sum of their weights.
        arcs: their positions in the lattice, including those of arcs with no word.
    """

    words: tuple[str, ...]
    times: tuple[tuple[float, float], ...] | None
    acoustic: float
    graph: float
    weight: float
    arcs: NDArray = field(repr=False, compare=False)


def best_path(lattice: Lattice) -> LatticePath:
    """The path of the highest weight."""
    order, offsets = _by_regret(lattice, regrets(lattice))
    return path_along(lattice, follow(order[offsets[:-1]], lattice.targets), lattice.weights)


def nbest(lattice: Lattice, n: int) -> list[LatticePath]:
    """The best path of each of the ``n`` best distinct word sequences, best first.

    The result is exact, and shorter if the lattice has fewer sequences. However many paths spell
    the same words, a node is visited at most once for each prefix of a returned sequence.
    """
    if (n := operator.index(n)) < 1:
        raise ValueError(f"n must be at least 1, not {n}")
    losses, weights = regrets(lattice), lattice.weights
    order, offsets = _by_regret(lattice, losses)
    found = distinct_paths(offsets, lattice.targets[order], lattice.labels[order], losses[order], n)
    return [path_along(lattice, order[arcs[::-1]], weights) for arcs in found]


def oracle_error(lattice: Lattice, reference: str | Sequence[str]) -> tuple[int, tuple[str, ...]]:
    """The fewest word errors that any path makes, ignoring case, and the words of such a path.

    It takes O(arcs * reference words) time and O(nodes * reference words) memory.
    """
    words = reference.split() if isinstance(reference, str) else reference
    numbers = {caseless(word): number for number, word in enumerate(words)}
    wanted = np.array([numbers[caseless(word)] for word in words], np.int64)
    known = [numbers.get(caseless(word), len(words)) for word in lattice.symbols[1:]]
    labels = np.array([-1, *known], np.int64)[lattice.labels]
    errors = np.full((lattice.num_nodes, len(words) + 1), 2**30, np.int32)
    errors[-1] = np.arange(len(words), -1, -1)
    suffix_errors(lattice.sources, lattice.targets, labels, wanted, errors)

    offsets = _offsets(lattice).tolist()
    node, position, path = 0, 0, []
    while node < len(errors) - 1:
        for arc in range(offsets[node], offsets[node + 1]):
            there, label = errors[lattice.targets[arc]], labels[arc]
            aligned = label >= 0 and position < len(words)
            if (
                aligned
                and there[position + 1] + (label != wanted[position]) == errors[node, position]
            ):
                position += 1
            elif there[position] + (label >= 0) != errors[node, position]:
                continue
            node = lattice.targets[arc]
            path.append(lattice.labels[arc])
            break
        else:
            position += 1
    return int(errors[0, 0]), tuple(lattice.symbols[label] for label in path if label)


def path_along(lattice: Lattice, arcs: NDArray, weights: NDArray) -> LatticePath:
    """The path of the given ``arcs``, where ``weights`` has one entry for each of the lattice's."""
    spoken, times = arcs[lattice.labels[arcs] != 0], None
    if lattice.times is not None:
        starts, ends = (lattice.times[axis[spoken]] for axis in (lattice.sources, lattice.targets))
        times = tuple(zip(starts.tolist(), ends.tolist(), strict=True))
    words = tuple(lattice.symbols[label] for label in lattice.labels[spoken])
    acoustic, graph, weight = (
        float(scores[arcs].sum()) for scores in (lattice.acoustic, lattice.graph, weights)
    )
    return LatticePath(words, times, acoustic, graph, weight, arcs)


def _offsets(lattice: Lattice) -> NDArray:
    return np.searchsorted(lattice.sources, np.arange(lattice.num_nodes))


def _by_regret(lattice: Lattice, losses: NDArray) -> tuple[NDArray, NDArray]:
    """The arcs by source and then by regret, and where those of each node begin."""
    return np.lexsort((losses, lattice.sources)), _offsets(lattice)
