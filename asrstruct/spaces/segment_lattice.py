"""The hypothesis space of a list of segments, joined into a graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from asrstruct.io.tensor_file import json_tensor, json_value
from asrstruct.kernels.dispatch import body
from asrstruct.kernels.plain.dag import semiring_total
from asrstruct.kernels.structures import Dag, Segments, Topology
from asrstruct.kernels.transfers import CPU
from asrstruct.segmental.best_path import Path
from asrstruct.segmental.sparse import Method, sparse_scores, sparse_state_sums
from asrstruct.semiring import Semiring
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.new_words import NewWord

BOUNDARY = -1
NEW_WORDS = "new_words"
"""The one of a lattice's tensors that is read on the CPU."""


class Graph(NamedTuple):
    """A graph whose arc ``i`` carries item ``items[i]``: a segment or, after those, a word pair."""

    dag: Dag
    items: Tensor


class Pairs(NamedTuple):
    """Steps from one word to the next, (pairs,) each. ``BOUNDARY`` is a sentence's start or end."""

    utterance: Tensor
    previous: Tensor
    word: Tensor


def dag_tensors(name: str, dag: Dag) -> dict[str, Tensor]:
    tensors = {
        "arcs": torch.stack([dag.sources, dag.targets]),
        "ends": torch.stack([dag.starts, dag.finals]),
        "levels": dag.levels,
        "nodes": torch.tensor(dag.num_nodes),
    }
    return {f"{name}.{part}": tensor.int() for part, tensor in tensors.items()}


def stored_dag(name: str, tensors: dict[str, Tensor]) -> Dag:
    arcs, ends, levels = (tensors[f"{name}.{part}"].long() for part in ("arcs", "ends", "levels"))
    return Dag(arcs[0], arcs[1], levels, ends[0], ends[1], int(tensors[f"{name}.nodes"]))


@dataclass(frozen=True)
class SegmentLattice(HypothesisSpace):
    """Listed segments, sorted by utterance, start, extent and unit.

    A path takes one of ``pairs`` just before each word, and one at its end; ``lm`` holds their
    log-probabilities, and ``pair_scores`` are added to their weights. The word is then one segment
    or, with ``phone_arcs``, one for each phone.

    ``graph`` contains every path of ``reference_graph``, unless that only serves to count errors.
    ``marks`` keeps what does not depend on the weights in counting errors exactly, and ``method``
    is that of ``listed_segment_scores``.
    ``contexts`` (2, segments) holds units like those before and after each segment, on every path.
    ``histories`` (length, pairs) holds the words before each pair's, the latest first.
    ``new_words`` are numbered from ``known_words`` on.
    """

    lm: Tensor
    pairs: Pairs
    graph: Graph
    reference_graph: Graph | None = None
    phone_arcs: bool = False
    marks: dict[str, Tensor] = field(default_factory=dict)
    method: Method = "recursion"
    pair_scores: Tensor | float = 0.0
    contexts: Tensor | None = None
    histories: Tensor | None = None
    new_words: Sequence[NewWord] = ()
    known_words: int = 0

    def named(self, vocabulary: Sequence[str]) -> Sequence[str]:
        return (
            [*vocabulary, *(new.word for new in self.new_words)] if self.new_words else vocabulary
        )

    def for_rescoring(self) -> SegmentLattice:
        """The CPU has a lattice's best path before a GPU has been told what to do."""
        return self.to(CPU)

    def plus_pairs(self, values: Tensor) -> SegmentLattice:
        return replace(self, pair_scores=self.pair_scores + values)

    def detached(self) -> SegmentLattice:
        weighted = self.weighted(self.scores.detach(), self.lm_weight.detach())
        return replace(weighted, pair_scores=torch.as_tensor(self.pair_scores).detach())

    def tempered(self, temperature: float) -> SegmentLattice:
        return replace(super().tempered(temperature), pair_scores=self.pair_scores / temperature)

    def penalised(self, scores: Tensor, lm_weight: float, penalty: float) -> SegmentLattice:
        if not self.phone_arcs:
            return super().penalised(scores, lm_weight, penalty)
        space = self.weighted(scores, scores.new_full((), lm_weight))
        return space.plus_pairs((self.pairs.word != BOUNDARY).to(scores.dtype) * -penalty)

    def reference(self) -> SegmentLattice:
        if self.reference_graph is None:
            raise ValueError("this hypothesis space was built without reference transcripts")
        return replace(self, graph=self.reference_graph, marks={})

    def on_arcs(self, segments: Tensor, pairs: Tensor) -> Tensor:
        """(arcs,) from a value for each segment and for each pair."""
        return torch.cat([segments, pairs]).index_select(0, self.graph.items)

    def arc_weights(self) -> Tensor:
        return self.on_arcs(self.scores, self.lm_weight * self.lm + self.pair_scores)

    def total(self, maximum: bool = False) -> Tensor:
        return body("dag", self.scores).total(self.arc_weights(), self.graph.dag, maximum)

    def semiring_total(self, semiring: Semiring) -> Tensor:
        """(batch, *semiring.shape): the sum over paths in any semiring."""
        return semiring_total(semiring.lift(self.arc_weights()), self.graph.dag, semiring)

    def expectation(self, values: Tensor) -> Tensor:
        arcs = body("dag", self.scores).marginals(self.arc_weights(), self.graph.dag, False)
        items = arcs.new_zeros(len(self.scores) + len(self.lm)).index_add(0, self.graph.items, arcs)
        terms = (items[: len(self.scores)] * values).double()
        return terms.new_zeros(len(self.lengths)).index_add(0, self.segments.utterance, terms)

    @torch.no_grad()
    def _best(self, as_words: bool) -> list[Path | None]:
        arcs = body("dag", self.scores).marginals(self.arc_weights(), self.graph.dag, True)
        items, count = self.graph.items[arcs.nonzero()[:, 0]], len(self.scores)
        if not len(items):
            return [None] * len(self.lengths)
        is_pair = items >= count
        steps = [axis[(items - count).clamp(min=0)] for axis in (*self.pairs, self.pairs.word)]
        spans = [axis[items.clamp(max=count - 1)] for axis in self.segments] if count else steps
        columns = torch.where(is_pair, torch.stack(steps), torch.stack(spans))
        rows = torch.cat([is_pair[None], columns]).T.tolist()
        paths: dict[int, Path] = {}
        opened: dict[int, int] = {}
        for pair, utterance, start, extent, unit in rows:
            if pair:  # whose last column is its word
                opened[utterance] = unit
                paths.setdefault(utterance, [])
                continue
            if unit == self.num_units - 1:
                continue
            if as_words and utterance in opened:
                unit = opened.pop(utterance)
            elif as_words:
                unit, begun, _ = paths[utterance].pop()
                start, extent = begun, start + extent - begun
            paths[utterance].append((unit, start, start + extent + 1))
        return [paths.get(utterance) for utterance in range(len(self.lengths))]

    def best_path(self) -> list[Path | None]:
        return self._best(as_words=False)

    def best_words(self) -> list[Path | None]:
        return self._best(as_words=True)

    def likelihoods(self, emissions: Tensor, hmms: Topology) -> Tensor:
        return sparse_scores(emissions, hmms, self.lengths, self.segments, self.method)

    def state_sums(
        self, values: Tensor, columns: Tensor, emissions: Tensor, hmms: Topology
    ) -> Tensor:
        return sparse_state_sums(values, columns, emissions, hmms, self.lengths, self.segments)

    def _opens_span(self) -> Tensor:
        spans = torch.stack(self.segments[:3])
        return spans.diff(dim=1, prepend=spans[:, :1] - 1).any(0)

    def span_likelihoods(self, emissions: Tensor, hmms: Topology) -> tuple[Tensor, Tensor]:
        opens = self._opens_span()
        utterance, start, extent = (axis[opens, None] for axis in self.segments[:3])
        units = torch.arange(len(hmms.offsets) - 1, device=opens.device)
        spans, kernel = Segments(utterance, start, extent, units), body("segments", emissions)
        return kernel.listed_scores(emissions, hmms, self.lengths, spans), extent + 1

    def from_spans(self, values: Tensor, columns: Tensor) -> Tensor:
        entries = (self._opens_span().cumsum(0) - 1) * values.shape[-1] + columns
        return values.flatten().index_select(0, entries)

    def to_tensors(self) -> dict[str, Tensor]:
        """The hypotheses without their weights, compactly, for ``from_tensors``."""
        tensors = {
            "segments": torch.stack(self.segments),
            "pairs": torch.stack(self.pairs),
            "lengths": self.lengths,
            "phone_arcs": torch.tensor(self.phone_arcs),
        }
        if self.contexts is not None:
            tensors["contexts"] = self.contexts
        for name, graph in (("graph", self.graph), ("reference", self.reference_graph)):
            if graph is not None:
                tensors |= {**dag_tensors(name, graph.dag), f"{name}.items": graph.items}
        tensors = {name: tensor.int() for name, tensor in tensors.items()} | {"lm": self.lm}
        return tensors | ({NEW_WORDS: json_tensor(self.new_words)} if self.new_words else {})

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor], num_units: int) -> SegmentLattice:
        """Also takes up any ``marks`` that are among the tensors. New words add to the units."""

        def graph(name: str) -> Graph:
            return Graph(stored_dag(name, tensors), tensors[f"{name}.items"].long())

        segments, lm = Segments(*tensors["segments"].long()), tensors["lm"]
        new = json_value(tensors[NEW_WORDS].cpu()) if NEW_WORDS in tensors else []
        return cls(
            segments,
            tensors["lengths"].long(),
            num_units + len(new),
            lm.new_zeros(len(segments.unit)),
            lm.new_ones(()),
            lm,
            Pairs(*tensors["pairs"].long()),
            graph("graph"),
            graph("reference") if "reference.arcs" in tensors else None,
            bool(tensors["phone_arcs"]),
            {name: tensor for name, tensor in tensors.items() if name.startswith("marks.")},
            contexts=tensors["contexts"].long() if "contexts" in tensors else None,
            new_words=[NewWord.of(*word) for word in new],
            known_words=num_units - 1,
        )
