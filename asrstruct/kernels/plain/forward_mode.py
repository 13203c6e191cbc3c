"""Forward-mode differentiation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

_Point = TypeVar("_Point")


def directional(function: Callable[[_Point], Tensor], point: _Point, direction: _Point) -> Tensor:
    """The derivative of ``function`` at ``point`` along ``direction``, itself differentiable."""
    with warnings.catch_warnings():
        # Torch's first forward-mode call warns of a deprecated function that torch itself uses.
        warnings.filterwarnings("ignore", message=".*torch.jit.script")
        return torch.func.jvp(function, (point,), (direction,))[1]
