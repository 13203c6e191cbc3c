"""Nystrom's features: a kernel's values at some support points, whitened."""

from __future__ import annotations

import torch
from torch import Tensor


def whitening(gram: Tensor, least_eigenvalue: float) -> Tensor:
    """W with W' ``gram`` W = I, but for zero columns where an eigenvalue is too small."""
    values, axes = torch.linalg.eigh(gram)
    return axes * values.rsqrt().where(values > least_eigenvalue, 0.0)
