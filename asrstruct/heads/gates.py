"""Gaussian gates, with their means and variances integrated out under a conjugate prior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.special import gammaln

from asrstruct.errors import InputError

_CONSTANT = 1e-6


def statistics(points: NDArray) -> NDArray:
    """(..., 1 + 2 * dim): a one, the points and their squares. A gate is a sum of these."""
    return np.concatenate([np.ones((*points.shape[:-1], 1)), points, points**2], -1)


@dataclass(frozen=True)
class Gates:
    """The keys of ``gate`` in ``conf/mixture/shared/settings.yaml``, which explains them.

    In each dimension, a gate's variance v is inverse-gamma with shape ``strength`` / 2 and scale
    ``strength * variance`` / 2. Its mean is Gaussian about zero, with variance v / ``variance``.
    """

    noise: int
    scores: int
    segment: int
    variance: float
    strength: float

    def __post_init__(self) -> None:
        sizes = (self.noise, self.scores, self.segment)
        if min(sizes) < 0 or not min(self.variance, self.strength) > 0:
            raise InputError(
                "a mixture's gate needs a positive variance and strength, and no negative sizes"
            )

    def projection(self, inputs: NDArray, sizes: Mapping[str, int]) -> NDArray:
        """(inputs + 1, dim): to the principal components of each kind of input, at unit variance.

        The last row is an offset. A kind gives fewer where it varies in fewer directions.
        """
        blocks, parts = [], np.split(inputs, np.cumsum([*sizes.values()]), 1)
        for kind, values in zip(sizes, parts, strict=False):
            deviations = values.std(0)
            varies = deviations > _CONSTANT * np.abs(values).max()
            scales = np.divide(1, deviations, np.zeros_like(deviations), where=varies)
            standard = (values - values.mean(0)) * scales
            variances, axes = np.linalg.eigh(standard.T @ standard / len(values))
            kept = np.flatnonzero(variances > _CONSTANT)[::-1][: getattr(self, kind)]
            blocks.append(scales[:, None] * axes[:, kept] / np.sqrt(variances[kept]))
        matrix = block_diag(*blocks)
        return np.vstack([matrix, -inputs.mean(0) @ matrix])

    def _posterior(self, sums: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Each gate's mean, the count behind that, its scatter, and the count behind that."""
        dim = sums.shape[-1] // 2
        counts, firsts, seconds = sums[..., :1], sums[..., 1 : 1 + dim], sums[..., 1 + dim :]
        means = firsts / (counts + self.variance)
        scatter = self.strength * self.variance + np.maximum(seconds - firsts * means, 0)
        return means, counts + self.variance, scatter, counts + self.strength

    def log_predictive(self, sums: NDArray, points: NDArray) -> NDArray:
        """(..., gates): Student's t densities of (..., dim), given each gate's statistics."""
        means, counts, scatter, freedom = self._posterior(sums)
        widths = scatter * (1 + 1 / counts)
        constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(np.pi * widths) / 2
        tails = np.log1p((points[..., None, :] - means) ** 2 / widths)
        return (constant - (freedom + 1) / 2 * tails).sum(-1)

    def log_marginal(self, sums: NDArray) -> NDArray:
        """(gates,): the log-density of all the points that each has taken."""

        def normaliser(totals: NDArray) -> NDArray:
            _, counts, scatter, freedom = self._posterior(totals)
            terms = gammaln(freedom / 2) - (freedom * np.log(np.pi * scatter) + np.log(counts)) / 2
            return terms.sum(-1)

        return normaliser(sums) - normaliser(np.zeros_like(sums))
