"""The frames of a segment, summed for each HMM state (Gales et al. 2012, eq. 24)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.scorespace.base import Basis, Feature, Prior
from asrstruct.scorespace.evidence import Evidence


@dataclass(frozen=True)
class Statistics(Feature):
    """Occupancies and first- and second-order sums of the frames, for each pdf of each GMM.

    Frames are weighted by the state's posterior within the segment, and standardised by the pdf's
    moments, so these are the derivatives of the log-likelihood for a single Gaussian's mean and
    variance. The weighted sum is one directional derivative, so the vectors are never built.
    Acoustic models without state moments, such as hybrids, add nothing.
    """

    spread: float
    occupancy_spread: float
    square_spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        priors = {}
        for name, model in basis.models.items():
            if moments := model.state_moments():
                shape = moments[0].shape
                priors[f"{name}_occupancies"] = Prior((shape[0],), self.occupancy_spread)
                priors[f"{name}_sums"] = Prior(shape, self.spread)
                priors[f"{name}_squares"] = Prior(shape, self.square_spread)
        return priors

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        total = evidence.space.lm_weight.new_zeros(())
        for name, model in basis.models.items():
            if moments := model.state_moments():
                total = total + self._sums(name, moments, weights, evidence)
        return total

    def _sums(
        self,
        name: str,
        moments: tuple[Tensor, Tensor],
        weights: Mapping[str, Tensor],
        evidence: Evidence,
    ) -> Tensor:
        # With z = (x - mean) / deviation, expand w0 + w1 . z + w2 . (z^2 - 1) / 2 in powers of x.
        means, deviations = moments
        first, second = weights[f"{name}_sums"] / deviations, weights[f"{name}_squares"] / 2
        curvature = second / deviations.square()
        constant = (curvature * means.square() - first * means - second).sum(1)
        matrix = torch.cat([first - 2 * curvature * means, curvature], 1)
        constant = constant + weights[f"{name}_occupancies"]

        def values(_: object, features: Tensor, __: Tensor) -> Tensor:
            frames = evidence.models[name].standardise(features)
            return torch.nn.functional.linear(
                torch.cat([frames, frames.square()], 2), matrix, constant
            )

        return evidence.state_sums(name, evidence.on_frames(name, values), lambda _, pdfs: pdfs)
