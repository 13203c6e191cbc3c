"""Checks on tensors of elements and of indices. Each error names the argument."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.semiring.base import Semiring, checked_semiring


def checked_integers(name: str, values: Tensor | Sequence) -> Tensor:
    """``values`` as int64 on the CPU."""
    try:
        values = torch.as_tensor(values, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be an array of integers: {error}") from None
    if values.numel() and (
        values.is_floating_point() or values.is_complex() or values.dtype == torch.bool
    ):
        raise TypeError(f"{name} must be integers, not {values.dtype}")
    return values.long()


def checked_elements(
    name: str, values: Tensor, axes: tuple[str, ...], semiring: Semiring
) -> Tensor:
    """``values`` as (..., *axes, *semiring.shape). Half precision is widened."""
    checked_semiring("semiring", semiring)
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(values).__name__}")
    rank = values.ndim - len(semiring.shape)
    if rank < len(axes) or values.shape[rank:] != tuple(semiring.shape):
        expected = ", ".join(["...", *axes, *map(str, semiring.shape)])
        raise ValueError(f"{name} must be ({expected}), not {tuple(values.shape)}")
    if values.is_floating_point():
        return values if values.dtype == torch.float64 else values.float()
    if semiring.one(values).is_floating_point():
        raise TypeError(f"{name} must be a floating-point tensor, not {values.dtype}")
    return values


def check_alike(name: str, values: Tensor, other_name: str, other: Tensor) -> None:
    """Raise unless two tensors share a device and a dtype."""
    if values.device != other.device:
        raise ValueError(f"{name} must be on {other.device} like {other_name}, not {values.device}")
    if values.dtype != other.dtype:
        raise TypeError(f"{name} must be {other.dtype} like {other_name}, not {values.dtype}")


def common_batch(
    name: str, axes: torch.Size, other_name: str, other: torch.Size
) -> tuple[int, ...]:
    """The shape that the leading axes of two arguments broadcast to."""
    rank = max(len(axes), len(other))
    pairs = list(zip(*((1,) * (rank - len(x)) + tuple(x) for x in (axes, other)), strict=True))
    if any(a != b and 1 not in (a, b) for a, b in pairs):
        raise ValueError(
            f"the leading axes of {name}, {tuple(axes)}, "
            f"must broadcast with those of {other_name}, {tuple(other)}"
        )
    return tuple(b if a == 1 else a for a, b in pairs)
