"""Diagonal Gaussian mixtures, one for each pdf."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.model import AcousticModel, Information
from asrstruct.frontend.base import FrontEnd
from asrstruct.kernels.cpu import mixtures
from asrstruct.kernels.dispatch import runs_numba

_UNUSED = -1e10
_CHUNK_ELEMENTS, _GPU_CHUNK_ELEMENTS = 1 << 20, 1 << 26  # to fit a cache; to take few launches


def mixture_sum(components: Tensor, dim: int) -> Tensor:
    """``logsumexp`` that keeps ``exp`` away from underflow, where it is many times slower."""
    peak = components.detach().amax(dim, keepdim=True)
    return (components - peak).clamp_min_(-50.0).exp_().sum(dim).log() + peak.squeeze(dim)


def _chunks(statistics: Tensor, shape: torch.Size) -> tuple[Tensor, ...]:
    elements = _GPU_CHUNK_ELEMENTS if statistics.is_cuda else _CHUNK_ELEMENTS
    return statistics.flatten(0, 1).split(elements // shape.numel() + 1)


def mixture_emissions(coefficients: Tensor, statistics: Tensor) -> Tensor:
    """(batch, frames, pdfs), from (components, pdfs, size) and (batch, frames, size)."""
    shape, matrix = coefficients.shape[:2], coefficients.flatten(0, 1).T
    parts = [mixture_sum((x @ matrix).unflatten(1, shape), 1) for x in _chunks(statistics, shape)]
    return torch.cat(parts).unflatten(0, statistics.shape[:2])


class Gmm(AcousticModel):
    """``means`` and ``variances`` (gaussians, pdfs, dim) are of standardised features.

    A pdf with little data uses fewer Gaussians: the rest have zero ``weights`` (gaussians, pdfs).
    """

    weights: Tensor
    means: Tensor
    variances: Tensor

    def __init__(self, inventory: Inventory, front_end: FrontEnd, gaussians: int = 1) -> None:
        super().__init__(inventory, front_end, gaussians=gaussians)
        shape = (gaussians, inventory.num_pdfs, front_end.dim)
        self.register_buffer("weights", torch.full(shape[:2], 1 / gaussians))
        self.register_buffer("means", torch.zeros(shape))
        self.register_buffer("variances", torch.ones(shape))

    def with_mixtures(
        self, weights: Tensor, means: Tensor, variances: Tensor, inventory: Inventory | None = None
    ) -> Gmm:
        """A model of the same features with other Gaussians."""
        model = Gmm(inventory or self.inventory, self.front_end, len(weights))
        model.centre, model.deviation = self.centre, self.deviation
        model.weights, model.means, model.variances = weights, means, variances
        return model

    def on_cpu(self) -> Gmm:
        """A copy that stays on the CPU, wherever this model is moved."""
        return self.with_mixtures(self.weights, self.means, self.variances).cpu()

    def shares(self, frames: Tensor, pdfs: Tensor) -> Tensor:
        """(gaussians, n): their posteriors, given that frame i of (n, dim) is in ``pdfs[i]``."""
        present, places = pdfs.unique(return_inverse=True)
        blocks = (x.index_select(1, present) for x in self._blocks())
        terms = self._coefficients(*blocks).index_select(1, places) * self.statistics(frames)
        return terms.sum(2).softmax(0)

    def _blocks(self) -> tuple[Tensor, Tensor, Tensor]:
        """The log-weights (gaussians, pdfs, 1), the means and the variances."""
        return self.weights.log().clamp(min=_UNUSED)[..., None], self.means, self.variances

    def _coefficients(self, log_weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
        precisions = variances.reciprocal()
        linear = means * precisions
        normaliser = ((2 * math.pi * variances).log() + means * linear).sum(-1, keepdim=True)
        constant = log_weights - 0.5 * normaliser - self.deviation.log().sum()
        return torch.cat([constant, linear, -0.5 * precisions], -1)

    def coefficients(self) -> Tensor:
        """(gaussians, pdfs, 1 + 2 * dim), whose product with ``statistics`` is log(w * N)."""
        return self._coefficients(*self._blocks())

    def ragged(self) -> tuple[NDArray, NDArray]:
        """The ``starts`` and ``coefficients`` of ``kernels.cpu.mixtures``: used Gaussians only."""
        used = (self.weights > 0).T
        blocks = (x.transpose(0, 1)[used] for x in self._blocks())
        starts = torch.nn.functional.pad(used.sum(1).cumsum(0), (1, 0))
        return starts.cpu().numpy(), self._coefficients(*blocks).detach().float().cpu().numpy()

    def padded(self, statistics: Tensor) -> Tensor:
        """(gaussians, pdfs, size), from a row for each Gaussian of ``ragged``."""
        out = self.weights.new_zeros(*self.weights.shape, statistics.shape[1], dtype=torch.float64)
        out.transpose(0, 1)[(self.weights > 0).T] = statistics.to(out)
        return out

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        statistics = self.statistics(features)
        learns = any(x.requires_grad for x in (statistics, *self.buffers()))
        if learns or statistics.dtype != torch.float32 or not runs_numba(statistics):
            return mixture_emissions(self.coefficients(), statistics)
        found = mixtures.emissions(*self.ragged(), statistics.flatten(0, 1).numpy())
        return torch.from_numpy(found).unflatten(0, features.shape[:2])

    def information(self) -> dict[str, Information]:
        """As if each frame's Gaussian were known. ``weights`` are the logits of the weights."""
        shares = self.weights[..., None]
        return {
            "means": Information(shares / self.variances, shares),
            "variances": Information(shares / (2 * self.variances.square()), shares),
            "weights": Information(shares * (1 - shares)),
        }

    def moved(
        self, changes: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        blocks = dict(zip(("weights", "means", "variances"), self._blocks(), strict=True))
        logits, means, variances = (
            block[:, pdfs] + changes[name] if name in changes else block[:, pdfs]
            for name, block in blocks.items()
        )
        coefficients = self._coefficients(logits.log_softmax(0), means, variances)
        return mixture_emissions(coefficients, self.statistics(features))

    def tangents(
        self, direction: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        """Each Gaussian's tangent is linear in the statistics, which is faster than autograd."""
        log_weights, means, variances = (x.index_select(1, pdfs) for x in self._blocks())
        linear = direction.get("means", 0.0) / variances
        constant = -(linear * means).sum(2, keepdim=True)
        squares = []
        if "weights" in direction:
            logits = direction["weights"]
            constant = constant + logits - (log_weights.exp() * logits).sum(0)
        if "variances" in direction:
            squares = [direction["variances"] / (2 * variances.square())]
            linear = linear - 2 * means * squares[0]
            constant = constant + ((means.square() - variances) * squares[0]).sum(2, keepdim=True)
        slopes = torch.cat([constant, linear, *squares], 2).flatten(0, 1).T
        shape = means.shape[:2]
        matrix = self._coefficients(log_weights, means, variances).flatten(0, 1).T
        results = []
        for chunk in _chunks(self.statistics(features), shape):
            shares = (chunk @ matrix).unflatten(1, shape)
            shares = shares.sub_(shares.amax(1, keepdim=True)).clamp_min_(-30.0).exp_()
            terms = (chunk[:, : len(slopes)] @ slopes).unflatten(1, shape)
            results.append((shares * terms).sum(1) / shares.sum(1))
        return torch.cat(results).unflatten(0, features.shape[:2])

    def state_moments(self) -> tuple[Tensor, Tensor]:
        weights = self.weights[..., None]
        means = (weights * self.means).sum(0)
        return means, (weights * (self.variances + (self.means - means).square())).sum(0).sqrt()
