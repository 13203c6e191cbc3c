"""Diagonal Gaussian mixtures, one for each pdf."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from asrstruct.acoustic.inventory import Inventory
from asrstruct.acoustic.model import AcousticModel
from asrstruct.data.features import FeatureConfig

_UNUSED = -1e10
_CHUNK_ELEMENTS = 1 << 20


def mixture_sum(components: Tensor, dim: int) -> Tensor:
    """``logsumexp`` that keeps ``exp`` away from underflow, where it is many times slower."""
    peak = components.detach().amax(dim, keepdim=True)
    return (components - peak).clamp_(min=-50.0).exp_().sum(dim).log() + peak.squeeze(dim)


class Gmm(AcousticModel):
    """``means`` and ``variances`` (gaussians, pdfs, dim) are of standardised features.

    A pdf with little data uses fewer Gaussians: the rest have zero ``weights`` (gaussians, pdfs).
    """

    weights: Tensor
    means: Tensor
    variances: Tensor

    def __init__(self, inventory: Inventory, features: FeatureConfig, gaussians: int = 1) -> None:
        super().__init__(inventory, features, gaussians=gaussians)
        shape = (gaussians, inventory.num_pdfs, features.dim)
        self.register_buffer("weights", torch.full(shape[:2], 1 / gaussians))
        self.register_buffer("means", torch.zeros(shape))
        self.register_buffer("variances", torch.ones(shape))

    def with_mixtures(
        self, weights: Tensor, means: Tensor, variances: Tensor, inventory: Inventory | None = None
    ) -> Gmm:
        """A model of the same features with other Gaussians."""
        model = Gmm(inventory or self.inventory, self.features, len(weights))
        model.centre, model.deviation = self.centre, self.deviation
        model.weights, model.means, model.variances = weights, means, variances
        return model

    def statistics(self, features: Tensor) -> Tensor:
        """(..., 1 + 2 * dim): a one, the standardised features, and their squares."""
        values = self.standardise(features)
        return torch.cat([torch.ones_like(values[..., :1]), values, values.square()], -1)

    def coefficients(self) -> Tensor:
        """(gaussians, pdfs, 1 + 2 * dim), whose product with ``statistics`` is log(w * N)."""
        precisions = self.variances.reciprocal()
        normaliser = (2 * math.pi * self.variances).log() + self.means.square() * precisions
        constant = self.weights.log().clamp(min=_UNUSED) - 0.5 * normaliser.sum(-1)
        constant = constant - self.deviation.log().sum()
        return torch.cat([constant[..., None], self.means * precisions, -0.5 * precisions], -1)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        coefficients = self.coefficients().flatten(0, 1).T
        chunks = self.statistics(features).flatten(0, 1)
        emissions = [
            mixture_sum((chunk @ coefficients).unflatten(1, self.weights.shape), 1)
            for chunk in chunks.split(_CHUNK_ELEMENTS // self.weights.numel() + 1)
        ]
        return torch.cat(emissions).unflatten(0, features.shape[:2])

    def state_moments(self) -> tuple[Tensor, Tensor]:
        weights = self.weights[..., None]
        means = (weights * self.means).sum(0)
        return means, (weights * (self.variances + (self.means - means).square())).sum(0).sqrt()
