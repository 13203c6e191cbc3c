"""Word lattices as tensors, for differentiable totals under any semiring."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu.ordering import depths
from asrstruct.kernels.dispatch import body
from asrstruct.kernels.eager import eager
from asrstruct.kernels.plain.dag import semiring_total
from asrstruct.kernels.structures import Dag
from asrstruct.lattice.lattice import Lattice
from asrstruct.lattice.paths import LatticePath, path_along
from asrstruct.semiring import LogSemiring, Semiring, TropicalSemiring
from asrstruct.semiring.base import checked_semiring


def joined_dag(
    graphs: Sequence[tuple[NDArray, NDArray, int]], device: torch.device | str
) -> tuple[Dag, NDArray]:
    """Graphs as one ``Dag``, and the place of each of its arcs among all theirs.

    A graph is its sources, targets and number of nodes. It starts at node 0, which reaches every
    arc, and ends at its last node. Each arc comes after those that lead to its source.
    """
    depth = np.concatenate([depths(tails, heads, 0, nodes) for tails, heads, nodes in graphs])
    bounds = np.cumsum([0, *(nodes for _, _, nodes in graphs)])
    numbers = np.empty(len(depth), np.int64)
    numbers[np.argsort(depth, kind="stable")] = np.arange(len(depth))
    shifted = [np.stack(graph[:2]) + first for graph, first in zip(graphs, bounds, strict=False)]
    sources, targets = np.concatenate(shifted, 1)
    order = np.argsort(numbers[targets], kind="stable")
    nodes = (sources[order], targets[order], bounds[:-1], bounds[1:] - 1)
    tails, heads, starts, finals = (torch.as_tensor(numbers[x], device=device) for x in nodes)
    levels = torch.as_tensor(np.bincount(depth[targets]).cumsum())
    return Dag(tails, heads, levels, starts, finals, len(depth)), order


class LatticeBatch:
    """Lattices side by side. Tensors over arcs list each lattice's arcs in turn, in its own order.

    On the CPU and on CUDA, the log and tropical semirings take one compiled pass over the arcs.
    Other semirings and devices take one step in torch for each arc of the longest path.

    Attributes:
        acoustic: (arcs,) float64 log-likelihoods, unscaled.
        graph: (arcs,) float64 log-probabilities, unscaled.
        labels: (arcs,) indices into the symbols of the arc's own lattice; 0 is no word.
        utterances: (arcs,) the lattice that each arc belongs to.
    """

    def __init__(self, lattices: Iterable[Lattice], device: torch.device | str = "cpu") -> None:
        self.lattices = tuple(lattices)
        if not self.lattices:
            raise ValueError("lattices must hold at least one lattice")

        def joined(name: str) -> NDArray:
            return np.concatenate([getattr(lattice, name) for lattice in self.lattices])

        def tensor(values: NDArray) -> Tensor:
            return torch.as_tensor(values, device=device)

        self._sizes = [len(lattice.labels) for lattice in self.lattices]
        utterances = np.repeat(np.arange(len(self)), self._sizes)
        self.acoustic, self.graph = tensor(joined("acoustic")), tensor(joined("graph"))
        self.labels, self.utterances = tensor(joined("labels")), tensor(utterances)
        scales = [(x.acoustic_scale, x.graph_scale, x.word_penalty) for x in self.lattices]
        self._scales = tensor(np.array(scales, np.float64))

        graphs = [(x.sources, x.targets, x.num_nodes) for x in self.lattices]
        self._dag, order = joined_dag(graphs, device)
        self._order, self._places = tensor(order), tensor(np.argsort(order))

    def __len__(self) -> int:
        return len(self.lattices)

    @property
    def weights(self) -> Tensor:
        """(arcs,) the sum of ``acoustic`` and ``graph`` under each lattice's own scales."""
        acoustic_scale, graph_scale, word_penalty = self._scales[self.utterances].T
        scores = acoustic_scale * self.acoustic + graph_scale * self.graph
        return scores - word_penalty * (self.labels != 0)

    @eager
    def total(
        self,
        weights: Tensor | None = None,
        semiring: Semiring | None = None,
        factors: Tensor | None = None,
    ) -> Tensor:
        """(batch, *semiring.shape) float64 sums over paths of the products along them.

        Args:
            weights: (arcs,) log weights in place of the lattices' own.
            semiring: lifts the weights; by default the log semiring.
            factors: (arcs, *semiring.shape) elements, each of which multiplies its arc's lifted
                weight from the right.
        """
        weights = self._checked(weights)[self._order]
        semiring = LogSemiring() if semiring is None else checked_semiring("semiring", semiring)
        if factors is None and type(semiring) in (LogSemiring, TropicalSemiring):
            maximum = type(semiring) is TropicalSemiring
            return body("dag", weights).total(weights, self._dag, maximum)
        elements = semiring.lift(weights.double())
        if factors is not None:
            if factors.shape != elements.shape:
                raise ValueError(
                    f"factors must be {tuple(elements.shape)}, not {tuple(factors.shape)}"
                )
            elements = semiring.times(elements, factors[self._order].to(elements.dtype))
        return semiring_total(elements, self._dag, semiring)

    @eager
    def posteriors(self, weights: Tensor | None = None) -> Tensor:
        """(arcs,) the gradient of ``total``, itself differentiable. No further scale is applied."""
        return self._marginals(self._checked(weights), False)

    @eager
    def best_path(self, weights: Tensor | None = None) -> list[LatticePath | None]:
        """Each lattice's best path, or None where every path weighs -inf."""
        weights = self._checked(weights).detach()
        chosen = self._marginals(weights, True).cpu().split(self._sizes)
        parts = zip(self.lattices, chosen, weights.double().cpu().split(self._sizes), strict=True)
        return [
            path_along(lattice, on.nonzero()[:, 0].numpy(), scores.numpy()) if on.any() else None
            for lattice, on, scores in parts
        ]

    def _marginals(self, weights: Tensor, maximum: bool) -> Tensor:
        kernel = body("dag", weights)
        return kernel.marginals(weights[self._order], self._dag, maximum)[self._places]

    def _checked(self, weights: Tensor | None) -> Tensor:
        if weights is None:
            return self.weights
        if not isinstance(weights, Tensor) or not weights.is_floating_point():
            raise TypeError("weights must be a tensor of floating-point numbers")
        if weights.shape != self.labels.shape or weights.device != self.labels.device:
            raise ValueError(
                f"weights must be ({len(self.labels)},) on {self.labels.device}, one for each arc, "
                f"not {tuple(weights.shape)} on {weights.device}"
            )
        return weights
