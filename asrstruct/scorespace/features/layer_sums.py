"""A network's posteriors or last hidden layer, summed over the frames of a segment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.errors import InputError
from asrstruct.scorespace.base import Basis, Feature, Prior, by_unit, per_duration
from asrstruct.scorespace.evidence import Evidence


@dataclass(frozen=True)
class LayerSums(Feature):
    """Each unit has weights on the ``layer``'s sum over each of ``parts`` equal parts of a segment.

    The weights are applied to each frame first, so a segment costs a difference of prefix sums for
    each part. Acoustic models without the layer add nothing.
    """

    layer: str
    spread: float
    parts: int
    duration_power: float

    def __post_init__(self) -> None:
        if self.layer not in ("posteriors", "hidden") or self.parts < 1:
            raise InputError("layer must be posteriors or hidden, and parts at least 1")

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {
            name: Prior((size, self.parts, basis.word_weights + 1), self.spread)
            for name, model in basis.models.items()
            if (size := model.layer_sizes().get(self.layer))
        }

    def _sums(self, model: str, tied: Tensor, basis: Basis, evidence: Evidence) -> Tensor:
        weights, _, columns = by_unit(tied, basis, evidence)
        frames = evidence.on_frames(
            model, lambda own, *inputs: own.layer(self.layer, *inputs) @ weights.flatten(1)
        )
        prefixes = pad(frames.cumsum(1, dtype=torch.float64), (0, 0, 1, 0))
        (utterance, start, extent, _), last = (
            evidence.at_rate_of(model).space.segments,
            frames.shape[1],
        )

        def before(edge: int, part: int) -> Tensor:
            time = (start + (extent + 1) * edge // self.parts).clamp(max=last)
            row = (utterance * (last + 1) + time) * self.parts + part
            return prefixes.take(row * weights.shape[2] + columns)

        terms = [(before(i + 1, i) - before(i, i)).to(frames.dtype) for i in range(self.parts)]
        return sum(terms[1:], terms[0])

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        terms = (self._sums(model, block, basis, evidence) for model, block in weights.items())
        total = sum(terms, evidence.space.lm_weight.new_zeros(()))
        return per_duration(total, evidence, self.duration_power)
