"""The hypothesis space of a list of segments, joined into a graph."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Dag, Segments, Topology
from asrstruct.segmental.best_path import Path
from asrstruct.segmental.space import HypothesisSpace


class Graph(NamedTuple):
    """A graph whose arc ``i`` carries item ``items[i]``: a segment or, after those, a word pair."""

    dag: Dag
    items: Tensor


@dataclass(frozen=True)
class SegmentLattice(HypothesisSpace):
    """Listed segments, sorted by utterance, start, extent and unit.

    ``lm`` holds the log-probability of each word pair that an arc carries. ``graph`` contains
    every path of ``reference_graph``.
    """

    lm: Tensor
    graph: Graph
    reference_graph: Graph | None = None

    def reference(self) -> SegmentLattice:
        if self.reference_graph is None:
            raise ValueError("this hypothesis space was built without reference transcripts")
        return replace(self, graph=self.reference_graph)

    def _weights(self) -> Tensor:
        return torch.cat([self.scores, self.lm_weight * self.lm]).index_select(0, self.graph.items)

    def _marginals(self, maximum: bool) -> Tensor:
        arcs = body("dag", self.scores).marginals(self._weights(), self.graph.dag, maximum)
        items = arcs.new_zeros(len(self.scores) + len(self.lm))
        return items.index_add(0, self.graph.items, arcs)[: len(self.scores)]

    def total(self, maximum: bool = False) -> Tensor:
        return body("dag", self.scores).total(self._weights(), self.graph.dag, maximum)

    def expectation(self, values: Tensor) -> Tensor:
        terms = (self._marginals(False) * values).double()
        return terms.new_zeros(len(self.lengths)).index_add(0, self.segments.utterance, terms)

    @torch.no_grad()
    def best_path(self) -> list[Path | None]:
        chosen = self._marginals(True).nonzero()[:, 0]
        utterances, starts, extents, units = (axis[chosen] for axis in self.segments)
        dag = self.graph.dag
        # With no frames, a path is one arc from the start to the end, and has no segment.
        found = (self.lengths == 0) & torch.isin(dag.finals, dag.targets[: int(dag.levels[:2][-1])])
        found[utterances] = True
        paths: list[Path | None] = [[] if exists else None for exists in found.tolist()]
        rows = torch.stack([utterances, units, starts, starts + extents + 1], 1)
        for utterance, unit, start, end in rows[units != self.num_units - 1].tolist():
            path = paths[utterance]
            if path is not None:
                path.append((unit, start, end))
        return paths

    def likelihoods(self, emissions: Tensor, hmms: Topology) -> Tensor:
        kernel = body("segments", emissions)
        return kernel.listed_scores(emissions, hmms, self.lengths, self.segments)

    def state_sums(
        self, values: Tensor, columns: Tensor, emissions: Tensor, hmms: Topology
    ) -> Tensor:
        kernel = body("segments", emissions)
        return kernel.state_sums(values, columns, emissions, hmms, self.lengths, self.segments)

    def _opens_span(self) -> Tensor:
        spans = torch.stack(self.segments[:3])
        return spans.diff(dim=1, prepend=spans[:, :1] - 1).any(0)

    def span_likelihoods(self, emissions: Tensor, hmms: Topology) -> tuple[Tensor, Tensor]:
        opens = self._opens_span()
        utterance, start, extent = (axis[opens, None] for axis in self.segments[:3])
        spans = Segments(
            utterance, start, extent, torch.arange(self.num_units, device=opens.device)
        )
        kernel = body("segments", emissions)
        return kernel.listed_scores(emissions, hmms, self.lengths, spans), extent + 1

    def from_spans(self, values: Tensor) -> Tensor:
        entries = (self._opens_span().cumsum(0) - 1) * self.num_units + self.segments.unit
        return values.flatten().index_select(0, entries)

    def to_tensors(self) -> dict[str, Tensor]:
        """The hypotheses without their weights, compactly, for ``from_tensors``."""
        tensors = {"segments": torch.stack(self.segments), "lengths": self.lengths}
        for name, graph in (("graph", self.graph), ("reference", self.reference_graph)):
            if graph is not None:
                tensors[f"{name}.arcs"] = torch.stack([*graph.dag[:2], graph.items])
                tensors[f"{name}.ends"] = torch.stack([graph.dag.starts, graph.dag.finals])
                tensors[f"{name}.levels"] = graph.dag.levels
                tensors[f"{name}.nodes"] = torch.tensor(graph.dag.num_nodes)
        return {name: tensor.int() for name, tensor in tensors.items()} | {"lm": self.lm}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor], num_units: int) -> SegmentLattice:
        def graph(name: str) -> Graph:
            sources, targets, items = tensors[f"{name}.arcs"].long()
            starts, finals = tensors[f"{name}.ends"].long()
            levels, nodes = tensors[f"{name}.levels"].long(), int(tensors[f"{name}.nodes"])
            return Graph(Dag(sources, targets, levels, starts, finals, nodes), items)

        segments, lm = Segments(*tensors["segments"].long()), tensors["lm"]
        reference = graph("reference") if "reference.arcs" in tensors else None
        scores, lengths = lm.new_zeros(len(segments.unit)), tensors["lengths"].long()
        return cls(
            segments, lengths, num_units, scores, lm.new_ones(()), lm, graph("graph"), reference
        )
