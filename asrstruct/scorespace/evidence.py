"""Everything about a batch that segment features are computed from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from torch import Tensor

from asrstruct.acoustic.model import AcousticModel
from asrstruct.kernels.structures import Topology
from asrstruct.segmental.space import HypothesisSpace

Emitter = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Evidence:
    """A batch's hypotheses, with its features and acoustic models by name.

    ``emitters`` stand in for the ``models`` on this batch, as cross-fitted ones do. ``known`` holds
    whatever does not depend on the head's weights; training keeps it on disk between epochs.
    """

    space: HypothesisSpace
    features: Mapping[str, Tensor]
    models: Mapping[str, AcousticModel]
    emitters: Mapping[str, Emitter] = field(default_factory=dict)
    known: dict[str, Tensor] = field(default_factory=dict)
    _emissions: dict[str, Tensor] = field(default_factory=dict)

    def remember(self, model: str, what: str, compute: Callable[[], Tensor]) -> Tensor:
        """``compute()``, once. It may depend on the named acoustic model alone."""
        key = f"{model}/{what}"
        if key not in self.known:
            self.known[key] = compute()
        return self.known[key]

    def hmms(self, model: str) -> Topology:
        return self.models[model].inventory.hmms.topology(self.space.lengths.device)

    def emissions(self, model: str) -> Tensor:
        """(batch, frames, pdfs), relative to each frame's best pdf.

        Every path takes each frame once, so the offset changes no decision; without it, a weight
        on a likelihood would mostly be a weight on how typical the audio is.
        """
        if model not in self._emissions:
            emit = self.emitters.get(model, self.models[model])
            emissions = emit(self.features[model], self.space.lengths)
            self._emissions[model] = emissions - emissions.amax(2, keepdim=True)
        return self._emissions[model]

    def likelihoods(self, model: str) -> Tensor:
        """Each segment's log-likelihood under its own unit; -inf where no state path fits."""
        return self.remember(
            model,
            "likelihoods",
            lambda: self.space.likelihoods(self.emissions(model), self.hmms(model)),
        )
