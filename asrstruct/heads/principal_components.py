"""Principal components of standardised values."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import svds

_CONSTANT = 1e-6
_MOST_DECOMPOSED = 256  # rows and columns, beyond which only the leading components are found


def principal_components(values: NDArray, most: int) -> NDArray:
    """(columns, components): takes the centred ``values`` (rows, columns) to unit variance.

    There are fewer than ``most`` where the values vary in fewer directions.
    """
    deviations = values.std(0)
    varies = deviations > _CONSTANT * np.abs(values).max(initial=0)
    if not most or not varies.any():
        return np.zeros((values.shape[1], 0))
    scales = np.divide(1, deviations, np.zeros_like(deviations), where=varies)
    standard = (values - values.mean(0)) * scales
    if (side := min(values.shape)) > max(_MOST_DECOMPOSED, most):
        _, roots, axes = svds(standard, most, v0=np.random.default_rng(0).normal(size=side))
    else:
        _, roots, axes = np.linalg.svd(standard, full_matrices=False)
    variances, order = roots**2 / len(values), np.argsort(-roots)[:most]
    kept = order[variances[order] > _CONSTANT]
    return scales[:, None] * axes[kept].T / np.sqrt(variances[kept])
