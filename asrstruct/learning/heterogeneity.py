"""A test of whether utterances that a gate can tell apart want different weights."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

_CENTRES, _MOST_WEIGHTS, _DRAWS, _BLOCK = 24, 512, 399, 4096


def heterogeneity(gradients: csr_array, points: NDArray, random: Generator) -> float:
    """The p-value of the hypothesis that the mean gradient is the same at all the gate's points.

    ``gradients`` (rows, weights) are of the rows' losses under one expert, and ``points`` is
    (rows, dim). This is the score test for offsets that vary smoothly over the points, under a
    Gaussian prior. Random signs give its null distribution, so that some speech may have more
    errors than other speech. Many weights are hashed to fewer. The cost is linear in the rows.
    """
    (count, weights), dim = gradients.shape, points.shape[1]
    if not dim or not gradients.count_nonzero():
        return 1.0
    if weights > _MOST_WEIGHTS:
        places = (np.arange(weights), random.integers(_MOST_WEIGHTS, size=weights))
        hashing = (random.choice([-1.0, 1.0], weights).astype(gradients.dtype), places)
        gradients = gradients @ csr_array(hashing, (weights, _MOST_WEIGHTS))
    centres = points[random.choice(count, min(count, _CENTRES), replace=False)]
    nearness = np.exp(-cdist(points, centres, "sqeuclidean") / (2 * dim))
    nearness = (nearness - nearness.mean(0)).astype(np.float32)
    mean = np.asarray(gradients.mean(0))
    sums = np.zeros((len(centres), 1 + _DRAWS, gradients.shape[1]))
    for first in range(0, count, _BLOCK):
        slopes = (gradients[first : first + _BLOCK].toarray() - mean).astype(np.float32)
        signs = random.choice(np.array([-1, 1], np.float32), (1 + _DRAWS, len(slopes)))
        signs[0] = 1.0
        for total, near in zip(sums, nearness[first : first + _BLOCK].T, strict=True):
            total += (signs * near) @ slopes
    statistics = (sums**2).sum((0, 2))
    return float((statistics >= statistics[0] * (1 - 1e-6)).mean())
