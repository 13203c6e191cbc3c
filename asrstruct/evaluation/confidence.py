"""How well the confidences of words agree with which of them are right."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

BINS = 10
_NEAREST = 1e-7  # to 0 or 1, as in sclite


def normalised_cross_entropy(confidences: NDArray, right: NDArray) -> float | None:
    """NIST's: 1 is perfect, and 0 is as good as giving every word the share that are right.

    None where all the words are right, or none is.
    """
    if right.all() or not right.any():
        return None
    share, given = float(right.mean()), np.where(right, confidences, 1 - confidences)
    entropy = -share * math.log(share) - (1 - share) * math.log(1 - share)
    return 1 + float(np.log(given.clip(_NEAREST, 1 - _NEAREST)).mean()) / entropy


def reliability(confidences: NDArray, right: NDArray) -> list[dict[str, float]]:
    """For each tenth of the confidences' range that has ``words``: their mean ``confidence``, and
    the share that are ``right``."""
    bins = np.minimum(confidences * BINS, BINS - 1).astype(np.int64)
    return [
        {
            "words": int(inside.sum()),
            "confidence": float(confidences[inside].mean()),
            "right": float(right[inside].mean()),
        }
        for inside in (bins == number for number in np.unique(bins))
    ]


def confidence_quality(confidences: NDArray, right: NDArray) -> dict[str, Any]:
    """``ece``, the expected calibration error, is the mean over the words of their bin's gap."""
    bins = reliability(confidences, right)
    gaps = sum(one["words"] * abs(one["confidence"] - one["right"]) for one in bins)
    return {
        "nce": normalised_cross_entropy(confidences, right),
        "ece": gaps / len(right) if bins else None,
        "bins": bins,
    }
