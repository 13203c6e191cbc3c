"""From a recognised word's features to the probability that it is right."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy  # its parts load at first use, and only fitting needs them
from numpy.typing import NDArray

FEATURES = (
    *("posterior", "flat_posterior", "acoustic_posterior", "rivals", "acoustic_score"),
    *("duration", "entropy"),
)
"""The columns of ``word_features``. The first is the log-odds of the word's lattice posterior."""

_NEAREST = 1e-4  # of a posterior, to 0 or 1
_ENOUGH_ERRORS = 50  # wrong words, and right ones, to fit more than the posterior's weight
_POSTERIOR_WEIGHT, _POSTERIOR_SPREAD, _SPREAD = 0.5, 0.25, 0.5


def log_odds(probabilities: NDArray) -> NDArray:
    kept = probabilities.clip(_NEAREST, 1 - _NEAREST)
    return np.log(kept / (1 - kept))


def logistic(values: NDArray) -> NDArray:
    return np.exp(-np.logaddexp(0, -values))


@dataclass(frozen=True)
class Calibration:
    """A logistic regression, with ``weights`` for some of ``FEATURES``."""

    weights: Mapping[str, float]
    bias: float

    def __post_init__(self) -> None:
        if unknown := {*self.weights} - {*FEATURES}:
            raise ValueError(f"confidences have no feature {min(unknown)}")
        for value in (self.bias, *self.weights.values()):
            if isinstance(value, bool) or not math.fabs(value) < 1e12:
                raise ValueError(f"confidences cannot have the weight {value}")

    def __call__(self, features: NDArray) -> NDArray:
        """(words,) confidences, from (words, ``FEATURES``)."""
        weights = np.array([self.weights.get(name, 0.0) for name in FEATURES], np.float64)
        return logistic(features @ weights + self.bias)

    @classmethod
    def fit(cls, features: NDArray, right: NDArray) -> Calibration:
        """From one or more held-out words, by Platt's smoothed targets under a Gaussian prior.

        With few wrong words or few right ones, only the posterior gets a weight. The prior then
        keeps that near a half, so that confidences rank words as posteriors do.
        """
        hits, misses = int(right.sum()), int((~right).sum())
        targets = np.where(right, (hits + 1) / (hits + 2), 1 / (misses + 2))
        if min(hits, misses) < _ENOUGH_ERRORS:
            features = features[:, :1]
        centre, deviations = features.mean(0), features.std(0)
        # The unknowns have a standard Gaussian prior. A feature that never varies gets no weight.
        spreads = np.where(deviations > 1e-6, _SPREAD / deviations.clip(min=1e-6), 0.0)
        means = np.zeros(len(centre))
        if len(centre) == 1:
            means[0], spreads[0] = _POSTERIOR_WEIGHT, _POSTERIOR_SPREAD
        points, start = (features - centre) * spreads, (features - centre) @ means

        def loss(unknowns: NDArray) -> tuple[float, NDArray]:
            offsets, scores = unknowns[1:], start + points @ unknowns[1:] + unknowns[0]
            value = (np.logaddexp(0, scores) - targets * scores).sum() + offsets @ offsets / 2
            slopes = logistic(scores) - targets
            return value, np.append(slopes.sum(), slopes @ points + offsets)

        best = scipy.optimize.minimize(loss, np.zeros(len(centre) + 1), jac=True, method="BFGS").x
        weights = means + spreads * best[1:]
        named = dict(zip(FEATURES, weights.tolist(), strict=False))
        return cls(named, float(best[0] - weights @ centre))
