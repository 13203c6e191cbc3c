"""A mixture of experts that averages their posteriors (van Dalen et al. 2015, eqs. 52 and 57c)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.heads.gate_inputs import input_sizes
from asrstruct.heads.gates import Gates
from asrstruct.heads.head import Head
from asrstruct.heads.linearising import flat_weights
from asrstruct.heads.lists import Drawn, Lists, ListSettings, draw_lists
from asrstruct.io.registry import class_name, find_class
from asrstruct.scorespace.base import Basis, Feature
from asrstruct.scorespace.evidence import Evidence
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.nbest import Slot, best_paths, lattice_of_slots


class Sample(NamedTuple):
    """A finite mixture. Each expert has a prior weight in ``sizes``, the ``sums`` of its gate's
    statistics, and ``offsets`` from the single expert's weights."""

    sizes: NDArray
    sums: NDArray
    offsets: NDArray

    def recentred(self) -> Sample:
        """With the mean offset of the training lists' experts taken from each of those experts."""
        counts = self.sums[:, :1]
        mean = (counts * self.offsets).sum(0) / counts.sum()
        return self._replace(offsets=(self.offsets - mean * (counts > 0)).astype(np.float32))


def joined(projection: NDArray, samples: Sequence[Sample]) -> dict[str, Tensor]:
    """A mixture's buffers, which hold the samples' experts one after another."""
    sizes, sums, offsets = map(np.concatenate, zip(*samples, strict=True))
    arrays = {"projection": projection, "sizes": sizes, "sums": sums, "offsets": offsets.T}
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def log_shares(
    gates: Gates, buffers: Sequence[Tensor], counts: Sequence[int], inputs: NDArray
) -> Tensor:
    """(lists, experts): each expert's share of a list, given the gate's ``inputs`` (lists, any).

    ``buffers`` are the projection, the sizes and the sums. The samples have equal shares.
    """
    projection, sizes, sums = (x.double().cpu().numpy() for x in buffers)
    joint = np.log(sizes) + gates.log_predictive(sums, inputs @ projection[:-1] + projection[-1])
    by_sample = torch.from_numpy(joint).split(list(counts), 1)
    return torch.cat([part.log_softmax(1) for part in by_sample], 1) - math.log(len(counts))


def averaged(shares: Tensor, scores: Tensor) -> Tensor:
    """Log-posteriors (..., size), from ``log_shares`` (experts, ...) and (experts, ..., size)."""
    return (shares[..., None] + scores.log_softmax(-1)).logsumexp(0)


class Mixture(Head):
    """Experts that differ from one trained ``expert`` by their offsets, and share its N-best lists.

    ``counts`` says how many experts each sample has; the samples have equal weight. With segments
    as the lists' unit, each word of the best path is classified by itself.
    """

    projection: Tensor
    sizes: Tensor
    sums: Tensor
    offsets: Tensor

    def __init__(
        self,
        basis: Basis,
        features: Mapping[str, Feature],
        expert: Mapping[str, Any],
        lists: Mapping[str, Any],
        gate: Mapping[str, Any],
        dim: int,
        counts: Sequence[int],
    ) -> None:
        options = {"expert": expert, "lists": lists, "gate": gate, "dim": dim, "counts": counts}
        super().__init__(basis, features, **options)
        self.expert = find_class(expert["class"], Head)(basis, features, **expert["options"])
        self.lists, self.gates, self.counts = ListSettings(**lists), Gates(**gate), counts
        inputs, total = sum(input_sizes(basis).values()), sum(counts)
        self.register_buffer("projection", torch.zeros(inputs + 1, dim, dtype=torch.float64))
        self.register_buffer("sizes", torch.ones(total, dtype=torch.float64))
        self.register_buffer("sums", torch.zeros(total, 1 + 2 * dim, dtype=torch.float64))
        self.register_buffer("offsets", torch.zeros(len(flat_weights(self.expert)), total))

    @classmethod
    def of(
        cls,
        expert: Head,
        lists: ListSettings,
        gates: Gates,
        projection: NDArray,
        samples: Sequence[Sample],
    ) -> Mixture:
        described = {"class": class_name(expert), "options": expert.options}
        shape = (projection.shape[1], [len(sample.sizes) for sample in samples])
        head = cls(expert.basis, expert.features, described, asdict(lists), asdict(gates), *shape)
        head.load_state_dict(joined(projection, samples) | expert.state_dict(prefix="expert."))
        return head.to(next(expert.parameters()).device)

    def penalty(self) -> Tensor:
        return self.expert.penalty()

    def log_posteriors(self, lists: Lists) -> NDArray:
        """(lists, size)."""
        buffers = (self.projection, self.sizes, self.sums)
        shares = log_shares(self.gates, buffers, self.counts, lists.inputs)
        return averaged(shares.T, torch.from_numpy(lists.under(self.offsets.cpu().numpy()))).numpy()

    def _drawn(self, evidence: Evidence) -> Drawn:
        key = (*self.basis.models, self.lists, flat_weights(self.expert).tobytes())
        if key not in evidence.shared:
            drawn = draw_lists(self.expert, evidence, self.lists)
            evidence.shared[key] = drawn._replace(lattice=drawn.lattice.detached())
        return evidence.shared[key]

    @torch.no_grad()
    def forward(self, evidence: Evidence) -> HypothesisSpace:
        """A word lattice whose path weights are log-posteriors. It has no gradient."""
        lattice, problems, lists = self._drawn(evidence)
        slots: list[list[Slot]] = [[] for _ in lattice.lengths]
        posteriors = self.log_posteriors(lists).tolist() if problems else []
        for (utterance, position, paths), weights in zip(problems, posteriors, strict=True):
            choices = [path.steps for path in paths]
            if position is not None:
                _, start, end, _ = paths[0].steps[position]
                choices = [[steps[position]._replace(start=start, end=end)] for steps in choices]
            slots[utterance].append([*zip(choices, weights, strict=False)])
        if self.lists.unit == "segment":
            for row, best in zip(slots, best_paths(lattice, 1, 0.0), strict=True):
                row += [[(path.steps[-1:], 0.0)] for path in best]
        return lattice_of_slots(lattice, slots)
