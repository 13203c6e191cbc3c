"""The acoustic feature functions of Keshet (2007), eqs. 10 to 13."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.scorespace.base import Basis, Feature, Prior, by_word, pick
from asrstruct.scorespace.evidence import Evidence
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.second_order import SecondOrderSpace

_DISTANCES = 4
_LEAST_POSTERIOR = 1e-10


def _is_spoken(evidence: Evidence) -> Tensor:
    return evidence.space.segments.unit != evidence.space.num_units - 1


def frame_sums(values: Tensor, columns: Tensor, evidence: Evidence) -> Tensor:
    """Each segment's sum over its frames, of its column of ``values`` (batch, frames, columns)."""
    prefixes = pad(values.cumsum(1, dtype=torch.float64), (0, 0, 1, 0))
    (utterance, start, extent, _), (_, last, width) = evidence.space.segments, values.shape

    def before(time: Tensor) -> Tensor:
        return prefixes.take((utterance * (last + 1) + time.clamp(max=last)) * width + columns)

    return (before(start + extent + 1) - before(start)).to(values.dtype)


def confidences(basis: Basis, evidence: Evidence) -> Tensor:
    """Each segment's sum of the base model's log-posteriors of its unit, frame by frame."""

    def compute() -> Tensor:
        model, hmms = basis.models[basis.base], evidence.hmms(basis.base)
        posteriors = (evidence.emissions(basis.base) + getattr(model, "log_priors", 0.0)).softmax(2)
        units, columns = evidence.used_units
        of_units = units.new_full((len(hmms.offsets) - 1,), len(units))  # a spare last column
        of_units[units] = torch.arange(len(units), device=units.device)
        of_states = of_units.repeat_interleave(hmms.offsets.diff(), output_size=len(hmms.pdfs))
        members = posteriors.new_zeros(posteriors.shape[2], len(units) + 1)
        members = members.index_put_((hmms.pdfs, of_states), members.new_ones(()))[:, :-1]
        return frame_sums((posteriors @ members + _LEAST_POSTERIOR).log(), columns, evidence)

    return evidence.remember(basis.base, "confidences", compute)


@dataclass(frozen=True)
class Boundaries(Feature):
    """The distances between the frames that lie 1 to 4 before a segment's start and after it.

    They are between standardised features, as the root of the mean square.
    """

    spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {"shared": Prior((_DISTANCES,), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        frames = basis.models[basis.base].standardise(evidence.features[basis.base])
        times = torch.arange(frames.shape[1], device=frames.device)
        last = (evidence.space.lengths[:, None] - 1).clamp(min=0)

        def moved(by: int) -> Tensor:
            return frames.take_along_dim(
                torch.minimum((times + by).clamp(min=0), last)[..., None], 1
            )

        distances = [(moved(j) - moved(-j)).square().mean(2) for j in range(1, _DISTANCES + 1)]
        scores = torch.stack(distances, 2).sqrt() @ weights["shared"]
        utterance, start, _, _ = evidence.space.segments
        return pick(scores.flatten(), utterance * len(times) + start) * _is_spoken(evidence)


@dataclass(frozen=True)
class Confidence(Feature):
    """``confidences``, under a weight for all units and one for each."""

    spread: float
    unit_spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {
            "shared": Prior((), self.spread),
            "units": Prior((basis.word_weights + 1,), self.unit_spread),
        }

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        table, _, columns = by_word(
            weights["shared"].new_zeros(()), weights["units"], basis, evidence
        )
        return pick(table + weights["shared"], columns) * confidences(basis, evidence)


@dataclass(frozen=True)
class GaussianDuration(Feature):
    """The log-density of a segment's frames under its unit's normal distribution."""

    spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {"shared": Prior((), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        _, _, extent, unit = evidence.space.segments
        mean, deviation = (weights["shared"].new_tensor(x)[unit] for x in basis.durations.moments)
        density = -((extent + 1 - mean) / deviation).square() / 2 - deviation.log()
        return weights["shared"] * ((density - math.log(2 * math.pi) / 2) * _is_spoken(evidence))


@dataclass(frozen=True)
class SpeakingRate(Feature):
    """The squared change in duration over mean duration, from each segment to the next."""

    is_second_order: ClassVar[bool] = True
    spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {"shared": Prior((), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        return weights["shared"]

    def added(self, space: HypothesisSpace, scores: Tensor) -> HypothesisSpace:
        assert isinstance(space, SecondOrderSpace)
        return replace(space, rate_weight=space.rate_weight + scores)
