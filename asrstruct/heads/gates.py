"""Gaussian gates, with their means and variances integrated out under a conjugate prior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.special import gammaln

from asrstruct.errors import InputError
from asrstruct.heads.principal_components import principal_components

_KINDS = ("noise", "scores", "segment", "rate", "speaker", "hidden")
_USUAL = {"noise": 4}
_USUAL_OF_CTC = {"scores": 2, "rate": 1, "speaker": 2, "hidden": 2}  # whose frames hold no noise
_FARTHEST = 1e6  # in deviations of the training data


def projected(inputs: NDArray, projection: NDArray) -> NDArray:
    """The gate's points. An input that is not finite is merely far away."""
    with np.errstate(all="ignore"):
        points = inputs @ projection[:-1] + projection[-1]
    return np.nan_to_num(points, nan=_FARTHEST).clip(-_FARTHEST, _FARTHEST)


def statistics(points: NDArray) -> NDArray:
    """(..., 1 + 2 * dim): a one, the points and their squares. A gate is a sum of these."""
    return np.concatenate([np.ones((*points.shape[:-1], 1)), points, points**2], -1)


@dataclass(frozen=True)
class Gates:
    """The keys of ``gate`` in ``conf/mixture/shared/settings.yaml``, which explains them.

    In each dimension, a gate's variance v is inverse-gamma with shape ``strength`` / 2 and scale
    ``strength * variance`` / 2. Its mean is Gaussian about zero, with variance v / ``variance``.
    """

    noise: int | None
    scores: int | None
    segment: int
    variance: float
    strength: float
    rate: int | None = 0
    speaker: int | None = 0
    hidden: int | None = 0
    by: str | None = "utterance"

    def __post_init__(self) -> None:
        sizes = (getattr(self, kind) or 0 for kind in _KINDS)
        if min(sizes) < 0 or not min(self.variance, self.strength) > 0:
            raise InputError(
                "a mixture's gate needs a positive variance and strength, and no negative sizes"
            )
        if self.by not in ("utterance", "speaker", None):
            raise InputError(f"a mixture's gate.by must be utterance or speaker, not {self.by}")
        if self.by == "speaker" and (self.scores or self.segment):
            raise InputError(
                "a mixture's gate hears a speaker before any search, so gate.by=speaker needs "
                "gate.scores=0 and gate.segment=0"
            )

    @property
    def kinds(self) -> list[str]:
        """The kinds of input that it sees."""
        return [kind for kind in _KINDS if getattr(self, kind)]

    def suited_to(self, is_ctc: bool) -> Gates:
        """With all that was left open settled, by the kind of base model."""
        by = self.by or ("speaker" if is_ctc and not (self.scores or self.segment) else "utterance")
        usual = _USUAL_OF_CTC if is_ctc else _USUAL
        usual = usual | {"scores": 0} if by == "speaker" else usual
        left: dict = {kind: usual.get(kind, 0) for kind in _KINDS if getattr(self, kind) is None}
        return replace(self, by=by, **left)

    def projection(self, inputs: NDArray, sizes: Mapping[str, int]) -> NDArray:
        """(inputs + 1, dim): to the principal components of each kind of input, at unit variance.

        The last row is an offset. A kind gives fewer where it varies in fewer directions.
        """
        parts = zip(
            sizes, np.split(inputs, np.cumsum([*sizes.values()], dtype=int), 1), strict=False
        )
        blocks = [principal_components(values, getattr(self, kind)) for kind, values in parts]
        matrix = block_diag(np.zeros((0, 0)), *blocks)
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
