"""A mixture of experts (van Dalen et al. 2015, eqs. 52 and 57c)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.func import functional_call

from asrstruct.heads.gate_inputs import GateInputs, input_sizes, utterance_inputs
from asrstruct.heads.gates import Gates, projected
from asrstruct.heads.head import Head
from asrstruct.heads.linearising import flat_weights
from asrstruct.heads.lists import Drawn, Lists, ListSettings, draw_lists
from asrstruct.io.registry import class_name, find_class
from asrstruct.scorespace.base import Basis, Feature
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.pieces import each_utterance
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.nbest import Slot, best_paths, lattice_of_slots
from asrstruct.spaces.pieces import whole_of
from asrstruct.spaces.segment_lattice import SegmentLattice

AVERAGES = ("weights", "posteriors")


class Sample(NamedTuple):
    """A finite mixture. Each expert has a prior weight in ``sizes``, the ``sums`` of its gate's
    statistics, and ``offsets`` from the single expert's weights."""

    sizes: NDArray
    sums: NDArray
    offsets: NDArray

    def recentred(self) -> Sample:
        """With the mean offset of the training lists' experts taken from each of those experts.

        The others, which had the shared weights, get the single expert's.
        """
        counts = self.sums[:, :1]
        mean = (counts * self.offsets).sum(0) / max(counts.sum(), 1)
        return self._replace(offsets=((self.offsets - mean) * (counts > 0)).astype(np.float32))

    def scaled(self, factor: float) -> Sample:
        return self._replace(offsets=self.offsets * np.float32(factor))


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
    joint = np.log(sizes) + gates.log_predictive(sums, projected(inputs, projection))
    by_sample = torch.from_numpy(joint).split(list(counts), 1)
    return torch.cat([part.log_softmax(1) for part in by_sample], 1) - math.log(len(counts))


def averaged(shares: Tensor, scores: Tensor) -> Tensor:
    """Log-posteriors (..., size), from ``log_shares`` (experts, ...) and (experts, ..., size)."""
    return (shares[..., None] + scores.log_softmax(-1)).logsumexp(0)


class Mixture(Head):
    """Experts that differ from one trained ``expert`` by their offsets.

    ``counts`` says how many experts each sample has; the samples have equal weight. The gate sees
    the ``kinds`` of input. To ``average`` the experts' weights is to score each utterance's whole
    lattice once. Their posteriors are averaged on the expert's N-best list, as they must be in a
    dense space, or if each word of the best path is classified by itself.

    The defaults are for models of format 4 and earlier.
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
        kinds: Sequence[str] = ("noise", "scores", "segment"),
        average: str = "posteriors",
    ) -> None:
        options = {"expert": expert, "lists": lists, "gate": gate, "dim": dim, "counts": counts}
        super().__init__(basis, features, **options, kinds=kinds, average=average)
        self.expert = find_class(expert["class"], Head)(basis, features, **expert["options"])
        self.lists, self.gates, self.counts = ListSettings(**lists), Gates(**gate), counts
        if average not in AVERAGES:
            raise ValueError(f"a mixture cannot average {average}")
        self.inputs, self.average = GateInputs(basis, kinds, self.gates.by == "speaker"), average
        self.hears_speakers = self.inputs.by_speaker
        inputs, total = sum(self.inputs.sizes.values()), sum(counts)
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
        inputs: GateInputs | None = None,
        average: str = "posteriors",
    ) -> Mixture:
        inputs = inputs or GateInputs(expert.basis, [*input_sizes(expert.basis)])
        described = {"class": class_name(expert), "options": expert.options}
        shape = (projection.shape[1], [len(sample.sizes) for sample in samples])
        options = (described, asdict(lists), asdict(gates), *shape, [*inputs.sizes], average)
        head = cls(expert.basis, expert.features, *options)
        parts = expert.state_dict(prefix="expert.") | inputs.state_dict(prefix="inputs.")
        head.load_state_dict(joined(projection, samples) | parts)
        return head.to(next(expert.parameters()).device)

    def penalty(self) -> Tensor:
        return self.expert.penalty()

    def _log_shares(self, evidence: Evidence, of_paths: NDArray, owners: NDArray) -> Tensor:
        buffers = (self.projection, self.sizes, self.sums)
        return log_shares(self.gates, buffers, self.counts, self.inputs(evidence, of_paths, owners))

    def _log_posteriors(self, evidence: Evidence, lists: Lists) -> NDArray:
        """(lists, size)."""
        shares = self._log_shares(evidence, lists.inputs, lists.owners)
        return averaged(shares.T, torch.from_numpy(lists.under(self.offsets.cpu().numpy()))).numpy()

    def _drawn(self, evidence: Evidence) -> Drawn:
        key = (*self.basis.models, self.lists, flat_weights(self.expert).tobytes())
        if key not in evidence.shared:
            drawn = draw_lists(self.expert, evidence, self.lists)
            evidence.shared[key] = drawn._replace(lattice=drawn.lattice.detached())
        return evidence.shared[key]

    def _under(self, offsets: Tensor, evidence: Evidence) -> SegmentLattice:
        own = dict(self.expert.named_parameters())
        parts = zip(own.items(), offsets.split([x.numel() for x in own.values()]), strict=True)
        weights = {name: x + part.view_as(x) for (name, x), part in parts}
        return functional_call(self.expert, weights, (evidence,))

    def _by_weights(self, evidence: Evidence, lattice: SegmentLattice) -> HypothesisSpace:
        if not self.offsets.any():
            return self.expert(evidence)
        rows = np.arange(len(lattice.lengths))
        of_paths = np.zeros((len(rows), 0))
        if self.inputs.needs_path:
            if (key := ("best paths", *self.basis.models)) not in evidence.shared:
                evidence.shared[key] = utterance_inputs(self.basis, evidence, lattice)
            of_paths = evidence.shared[key]
        shares = self._log_shares(evidence, of_paths, rows).exp().to(self.offsets)
        pieces = [*map(self._under, shares @ self.offsets.T, each_utterance(evidence))]
        # A lattice has one weight on the language model, so the rest goes into the pairs' scores.
        lm_weight = pieces[0].lm_weight
        same = (x.plus_pairs((x.lm_weight - lm_weight) * x.lm) for x in pieces)
        pieces = [replace(x, lm_weight=lm_weight, reference_graph=None) for x in same]
        return whole_of(pieces)[0] if len(pieces) > 1 else pieces[0]

    @torch.no_grad()
    def forward(self, evidence: Evidence) -> HypothesisSpace:
        """A lattice, which has no gradient."""
        can_weigh = self.average == "weights" and self.lists.unit == "utterance"
        if can_weigh and isinstance(evidence.space, SegmentLattice):
            return self._by_weights(evidence, evidence.space)
        return self._by_posteriors(evidence)

    def _by_posteriors(self, evidence: Evidence) -> HypothesisSpace:
        """A word lattice whose path weights are log-posteriors."""
        lattice, problems, lists = self._drawn(evidence)
        slots: list[list[Slot]] = [[] for _ in lattice.lengths]
        posteriors = self._log_posteriors(evidence, lists).tolist() if problems else []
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
