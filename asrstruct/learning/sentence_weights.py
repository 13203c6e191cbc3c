"""Fitting the few weights of whole-sentence features to N-best lists."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import softmax

_TEMPERATURE, _LOG_TEMPERATURE_SPREAD = 2.0, 0.3


class SentenceLists(NamedTuple):
    """``scores`` and ``errors`` are (lists, size), and ``values`` (lists, size, features).

    A score is -inf where a list has ended.
    """

    scores: NDArray
    values: NDArray
    errors: NDArray

    def select(self, chosen: NDArray) -> SentenceLists:
        return SentenceLists(*(part[chosen] for part in self))


def expected_errors(
    offsets: NDArray, lists: SentenceLists, spreads: NDArray
) -> tuple[float, NDArray]:
    """With a standard Gaussian prior on the ``offsets``; and the gradient.

    The weights are the ``spreads`` times all the offsets but the last, which sets the temperature.
    Without it, the weights would grow only to sharpen the posterior.
    """
    sharpness = np.exp(-_LOG_TEMPERATURE_SPREAD * offsets[-1]) / _TEMPERATURE
    scores = sharpness * (lists.scores + lists.values @ (spreads * offsets[:-1]))
    posteriors = softmax(scores, 1)
    risks = (posteriors * lists.errors).sum(1, keepdims=True)
    slopes = posteriors * (lists.errors - risks)
    of_weights = sharpness * spreads * np.tensordot(slopes, lists.values, 2)
    of_temperature = -_LOG_TEMPERATURE_SPREAD * (slopes * np.where(posteriors, scores, 0)).sum()
    return risks.sum() + offsets @ offsets / 2, np.append(of_weights, of_temperature) + offsets


def fitted_weights(lists: SentenceLists, spreads: NDArray) -> NDArray:
    """Those of the fewest expected errors, under Gaussian priors about zero."""
    start = np.zeros(len(spreads) + 1)
    return spreads * minimize(expected_errors, start, (lists, spreads), "L-BFGS-B", True).x[:-1]
