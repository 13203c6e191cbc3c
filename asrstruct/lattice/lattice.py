"""A word lattice, as files hold it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from asrstruct.errors import InputError
from asrstruct.kernels.cpu.ordering import depths, topological_order

_NON_WORD = re.compile(
    r"!(null|sent_start|sent_end|enter|exit|sil)|(?!.unk.$)(<.+>|\[.+\])|\+\+.+\+\+|", re.IGNORECASE
)


class GraphError(InputError):
    """Arcs do not form a lattice. ``arc`` is the position of one that is to blame, if any is."""

    def __init__(self, cause: str, arc: int | None = None) -> None:
        super().__init__(cause)
        self.arc = arc


@dataclass(frozen=True, eq=False)
class Lattice:
    """An acyclic graph of words for one utterance.

    Node 0 is the start and the last node is the end. Arcs lead to higher nodes, are sorted by
    source, and each lies on a path from the start to the end. Scores are natural logarithms, and
    higher is better. A path weighs ``acoustic_scale`` * acoustic + ``graph_scale`` * graph
    - ``word_penalty`` * words.

    Attributes:
        sources: (arcs,) int64 nodes.
        targets: (arcs,) int64 nodes.
        labels: (arcs,) int64 indices into ``symbols``; 0 is no word.
        symbols: the words, after "" for label 0.
        acoustic: (arcs,) float64 log-likelihoods.
        graph: (arcs,) float64 log-probabilities of the language model and the lexicon.
        times: (nodes,) float64 seconds, or None. A word lasts from its source to its target.
    """

    sources: NDArray
    targets: NDArray
    labels: NDArray
    symbols: tuple[str, ...]
    acoustic: NDArray
    graph: NDArray
    times: NDArray | None = None
    name: str = ""
    acoustic_scale: float = 1.0
    graph_scale: float = 1.0
    word_penalty: float = 0.0

    @classmethod
    def from_arcs(
        cls,
        sources: ArrayLike,
        targets: ArrayLike,
        labels: ArrayLike,
        symbols: Sequence[str],
        acoustic: ArrayLike,
        graph: ArrayLike,
        start: int,
        end: int,
        times: ArrayLike | None = None,
        **rest: Any,
    ) -> Lattice:
        """The paths from ``start`` to ``end`` over arcs in any order, in O(arcs log arcs).

        Nodes are numbered anew, and arcs on no such path are dropped. Nodes that are in order stay
        so, as do the arcs of one node. If the start is the end, one arc with no word stands for
        the empty path. ``rest`` holds the name and the scales. A cycle, or the lack of a path,
        raises ``GraphError``.
        """
        sources, targets, labels = (np.asarray(x, np.int64) for x in (sources, targets, labels))
        acoustic, graph = np.asarray(acoustic, np.float64), np.asarray(graph, np.float64)
        times = None if times is None else np.asarray(times, np.float64)
        if any(x.shape != (sources.size,) for x in (sources, targets, labels, acoustic, graph)):
            raise ValueError("sources, targets, labels, acoustic and graph must all be (arcs,)")
        if min(start, end, sources.min(initial=0), targets.min(initial=0)) < 0:
            raise ValueError("nodes must not be negative")
        if not len(symbols) or symbols[0] or ((labels < 0) | (labels >= len(symbols))).any():
            raise ValueError('labels must be indices into symbols, whose first must be ""')
        count = int(max(start, end, sources.max(initial=0), targets.max(initial=0))) + 1
        if times is not None and len(times) < count:
            raise ValueError(f"times must cover {count} nodes, not {len(times)}")

        order = _ordered_nodes(sources, targets, count)
        numbers = np.empty(count, np.int64)
        numbers[order] = np.arange(count)
        arcs = np.argsort(numbers[sources], kind="stable")
        live = depths(sources[arcs], targets[arcs], int(start), count) >= 0
        if not live[end]:
            cut_off = np.flatnonzero(~live[sources])
            raise GraphError(
                "the lattice is disconnected: no path leads from its start to its end",
                int(cut_off[numbers[sources[cut_off]].argmin()]) if len(cut_off) else None,
            )
        if start == end:
            times = None if times is None else times[[start, end]]
            return cls.from_arcs([0], [1], [0], symbols, [0.0], [0.0], 0, 1, times, **rest)
        live &= depths(targets[arcs[::-1]], sources[arcs[::-1]], int(end), count) >= 0
        arcs, order = arcs[(live[sources] & live[targets])[arcs]], order[live[order]]
        numbers[order] = np.arange(len(order))
        return cls(
            numbers[sources[arcs]],
            numbers[targets[arcs]],
            labels[arcs],
            tuple(symbols),
            acoustic[arcs],
            graph[arcs],
            None if times is None else times[order],
            **rest,
        )

    @property
    def num_nodes(self) -> int:
        return int(self.targets.max(initial=0)) + 1

    @property
    def weights(self) -> NDArray:
        """(arcs,) the scaled sum of each arc's scores."""
        scores = self.acoustic_scale * self.acoustic + self.graph_scale * self.graph
        return scores - self.word_penalty * (self.labels != 0)


def number_words(tokens: Iterable[str]) -> tuple[NDArray, tuple[str, ...]]:
    """The labels and symbols of a file's tokens. Markers, silences and noises get label 0."""
    tokens = list(tokens)
    words = sorted(token for token in set(tokens) if not _NON_WORD.fullmatch(token))
    labels = {word: label for label, word in enumerate(words, 1)}
    return np.array([labels.get(token, 0) for token in tokens], np.int64), ("", *words)


def name_of_file(path: str | Path) -> str:
    """The name of a lattice whose file gives it none."""
    return re.sub(r"(\.(slf|lat))?(\.gz)?$", "", Path(path).name, flags=re.IGNORECASE)


def _ordered_nodes(sources: NDArray, targets: NDArray, count: int) -> NDArray:
    if (sources < targets).all():
        return np.arange(count)
    arcs = np.argsort(sources, kind="stable")
    order = topological_order(np.searchsorted(sources[arcs], np.arange(count + 1)), targets[arcs])
    if len(order) == count:
        return order
    # Every node left over has a predecessor that is left over, so going back comes full circle.
    stuck = np.flatnonzero(~np.isin(sources, order))
    entering = dict(zip(targets[stuck].tolist(), stuck.tolist(), strict=True))
    arc, seen = int(stuck[0]), set()
    while arc not in seen:
        seen.add(arc)
        arc = entering[int(sources[arc])]
    raise GraphError("this arc lies on a cycle, and a lattice must be acyclic", arc)
