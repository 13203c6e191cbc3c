"""A word lattice, as files hold it."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import NDArray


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

    @property
    def num_nodes(self) -> int:
        return int(self.targets.max(initial=0)) + 1

    @property
    def weights(self) -> NDArray:
        """(arcs,) the scaled sum of each arc's scores."""
        scores = self.acoustic_scale * self.acoustic + self.graph_scale * self.graph
        return scores - self.word_penalty * (self.labels != 0)
