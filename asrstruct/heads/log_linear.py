"""The log-linear head."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from asrstruct.errors import InputError
from asrstruct.heads.head import Head
from asrstruct.scorespace.base import Basis, Feature
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.features.keshet import confidences
from asrstruct.search.decision_rule import apply_rule
from asrstruct.spaces.base import HypothesisSpace


class LogLinear(Head):
    """Scores each segment by alpha . phi(segment), and weighs the language model.

    The weights are the base HMM's decision rule plus ``spread * offset``, for each feature's
    spreads. The offsets are the parameters. They start at zero, where the head decides exactly as
    the HMM does, and their prior is a standard Gaussian. With ``start="confidence"``, the
    rule weighs the frames' summed log-posteriors in place of the HMM's likelihood.
    """

    def __init__(
        self,
        basis: Basis,
        features: Mapping[str, Feature],
        lm_spread: float = 0.0,
        start: str = "hmm",
    ) -> None:
        super().__init__(basis, features, lm_spread=lm_spread, start=start)
        self.lm_spread, self._start = lm_spread, start
        self.priors = {name: feature.priors(basis) for name, feature in features.items()}
        self.lm_offset = nn.Parameter(torch.zeros(()))
        self.offsets = nn.ParameterDict(
            {
                f"{name}/{block}": torch.zeros(prior.shape)
                for name, blocks in self.priors.items()
                for block, prior in blocks.items()
            }
        )

    @classmethod
    def check(cls, features: Mapping[str, Feature], **options: object) -> None:
        if (start := options.get("start", "hmm")) not in ("hmm", "confidence"):
            raise InputError(f"head.start must be hmm or confidence, not {start}")
        if len(names := [name for name, f in features.items() if f.splits_lattice]) > 1:
            raise InputError(f"a head can have only one of the scorespaces {', '.join(names)}")

    def weights(self, feature: str) -> dict[str, Tensor]:
        """What a feature's blocks add to the HMM's decision rule."""
        return {
            block: prior.spread * self.offsets[f"{feature}/{block}"]
            for block, prior in self.priors[feature].items()
        }

    def penalty(self) -> Tensor:
        return torch.stack([offset.square().sum() for offset in self.parameters()]).sum() / 2

    def plus_features(self, space: HypothesisSpace, evidence: Evidence) -> HypothesisSpace:
        """``space``, which holds the evidence's hypotheses, with every feature's scores added."""
        for name, feature in sorted(self.features.items(), key=lambda x: x[1].splits_lattice):
            weights = {
                block: values.to(torch.promote_types(values.dtype, space.scores.dtype))
                for block, values in self.weights(name).items()
            }
            space = feature.weighed(space, weights, self.basis.on(evidence), evidence)
        return space

    def forward(self, evidence: Evidence) -> HypothesisSpace:
        base = self.basis.base
        evidence = evidence.with_history(self.history)
        on_hmm = self._start == "hmm"
        start = evidence.likelihoods(base) if on_hmm else confidences(self.basis, evidence)
        space = apply_rule(evidence.space, start, self.basis.rules[base])
        space = self.plus_features(space, evidence)
        return space.weighted(space.scores, space.lm_weight + self.lm_spread * self.lm_offset)
