"""Derivatives of a segment's log-likelihood for the emission parameters (Gales 2012, eq. 28)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.acoustic.model import AcousticModel, Information
from asrstruct.scorespace.base import Basis, Feature, Prior, per_duration
from asrstruct.scorespace.evidence import Evidence

_Columns = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Derivatives(Feature):
    """The keys of ``conf/scorespace/derivatives.yaml``, which explains them.

    The weights are a direction in the model's parameters. One forward-mode pass takes it through
    the emissions and the segment kernel to alpha . gradient for all segments, so nothing of size
    segments x parameters exists.
    """

    means_spread: float
    variances_spread: float
    weights_spread: float
    output_spread: float
    pooled: bool
    per_unit: bool
    fisher: bool
    duration_power: float

    def _blocks(self, model: AcousticModel) -> dict[str, Information]:
        blocks = model.information().items()
        return {name: block for name, block in blocks if getattr(self, f"{name}_spread", 0)}

    def _columns(self, model: AcousticModel, basis: Basis) -> tuple[Tensor, _Columns]:
        """The pdf of each set of weights, and what gives the set of a state.

        A state that a word has only beside some neighbours takes weights that all words share.
        So does a new word's; if its pdf has none, its set is the one after the last.
        """
        hmms, count = model.inventory.topology(model.centre.device), model.inventory.num_pdfs
        units = torch.repeat_interleave(hmms.offsets.diff())
        if basis.ties is not None:
            units = (units + 1) * torch.isin(units, basis.ties.frequent.to(units.device))
        owners, shared = units * count * self.per_unit, torch.arange(count, device=units.device)
        is_cross_word = isinstance(model.inventory, TriphoneInventory)
        keys = owners + hmms.pdfs
        if parts := model.inventory.parts:
            added = torch.repeat_interleave(hmms.offsets.diff()) - len(parts[0].words)
            keys = keys[(added < 0) | (added == len(parts[1].words))]
        keys = torch.cat([keys, shared[: count * is_cross_word]]).unique()

        def columns(states: Tensor, pdfs: Tensor) -> Tensor:
            wanted = owners[states] * (pdfs == hmms.pdfs[states]) + pdfs
            found = torch.searchsorted(keys, wanted)
            return found.where(torch.isin(wanted, keys), len(keys)) if parts else found

        return keys % count, columns

    def priors(self, basis: Basis) -> dict[str, Prior]:
        priors = {}
        for name, model in basis.models.items():
            for block, (diagonal, shares) in self._blocks(model).items():
                members = 1 if self.pooled and shares is not None else len(diagonal)
                shape = (members, len(self._columns(model, basis)[0]), diagonal.shape[2])
                priors[f"{name}_{block}"] = Prior(shape, getattr(self, f"{block}_spread"))
        return priors

    def _scale(self, block: Information, pdfs: Tensor) -> Tensor:
        """What takes a weight to a change of each parameter that it acts on."""
        diagonal, shares = block
        if not self.fisher:
            return torch.ones_like(diagonal[:, pdfs])
        # A pooled derivative sums its members', so it has their information together.
        scale = (shares if self.pooled and shares is not None else 1.0) / diagonal
        return torch.where(diagonal > 0, scale.sqrt(), 0.0)[:, pdfs]

    def _sums(
        self, name: str, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence
    ) -> Tensor:
        model = evidence.models[name]
        pdfs, columns = self._columns(model, basis)
        direction = {
            block: weights[f"{name}_{block}"] * self._scale(information, pdfs)
            for block, information in self._blocks(model).items()
        }
        tangents = evidence.on_frames(name, lambda own, *x: own.tangents(direction, pdfs, *x))
        tangents = pad(tangents, (0, 1)) if model.inventory.parts else tangents
        return evidence.state_sums(name, tangents, columns)

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        total = evidence.space.lm_weight.new_zeros(())
        for name, model in basis.models.items():
            if self._blocks(model):
                total = total + self._sums(name, weights, basis, evidence)
        return per_duration(total, evidence, self.duration_power)
