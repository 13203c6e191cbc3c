"""Confidence intervals for the gain of one system over another."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np


def gain_interval(
    base_errors: Sequence[float] | np.ndarray,
    new_errors: Sequence[float] | np.ndarray,
    clusters: Sequence[Hashable],
    seed: int = 0,
    samples: int = 2000,
) -> tuple[float, float, float] | None:
    """The percentage of the base's errors that is removed, and its 95% interval: (gain, low, high).

    The three sequences have an entry for each utterance, and errors may be weighted. The interval
    is a paired percentile bootstrap that draws whole clusters, so a single cluster gives it no
    width. A draw in which the base has no errors is divided by the least that the base has in any
    cluster with errors, which keeps it finite. None if the base has no errors at all.
    """
    if not len(base_errors) == len(new_errors) == len(clusters):
        raise ValueError("base_errors, new_errors and clusters must have the same length")
    numbers: dict[Hashable, int] = {}
    members = np.array([numbers.setdefault(label, len(numbers)) for label in clusters], dtype=int)
    base = np.bincount(members, np.asarray(base_errors, dtype=np.float64))
    removed = base - np.bincount(members, np.asarray(new_errors, dtype=np.float64))
    if not base.sum() > 0:
        return None
    least = base[base > 0].min()
    random = np.random.default_rng(seed)
    draws = (random.integers(len(base), size=len(base)) for _ in range(samples))
    gains = [removed[draw].sum() / max(base[draw].sum(), least) for draw in draws]
    low, high = 100 * np.percentile(gains, [2.5, 97.5])
    return float(100 * removed.sum() / base.sum()), float(low), float(high)


def resampled_totals(counts: np.ndarray, seed: int = 0, samples: int = 5000) -> np.ndarray:
    """Column sums (samples, columns) of rows drawn with replacement from ``counts``.

    Equal rows are drawn together, so the cost grows with the distinct ones, and order is no matter.
    """
    rows, repeats = np.unique(counts, axis=0, return_counts=True)
    random, shares = np.random.default_rng(seed), repeats / len(counts)
    return np.array([random.multinomial(len(counts), shares) @ rows for _ in range(samples)])
