"""A few numbers for each segment that stand for a feature's whole vector."""

from __future__ import annotations

import zlib

import numpy as np
import torch
from torch import Tensor

from asrstruct.scorespace.base import Basis, Feature
from asrstruct.scorespace.evidence import SEARCH, Evidence

_LARGEST = 6e4  # that half precision holds


def fixed_normal(label: str, shape: tuple[int, ...]) -> Tensor:
    """Saved heads rely on these numbers, and NumPy's legacy generator never changes."""
    return torch.tensor(np.random.RandomState(zlib.crc32(label.encode())).standard_normal(shape))


def sketch(name: str, feature: Feature, basis: Basis, evidence: Evidence, count: int) -> Tensor:
    """(*segments, count): the feature's scores under fixed weights drawn from its prior.

    These are random projections, so they keep the distances between segments on average.
    """

    @torch.no_grad()
    def compute() -> Tensor:
        like, priors, columns = evidence.likelihoods(basis.base), feature.priors(basis), []
        for column in range(count):
            weights = {
                block: (prior.spread * fixed_normal(f"{column} {block}", prior.shape)).to(like)
                for block, prior in priors.items()
            }
            scores = feature.scores(weights, basis.on(evidence), evidence).expand_as(like)
            scores = scores.where(like > -torch.inf, 0.0).clamp(-_LARGEST, _LARGEST)
            columns.append(scores if like.dtype == torch.float64 else scores.half())
        return torch.stack(columns, -1)

    return evidence.remember(SEARCH, f"sketch {name} {count}", compute)
