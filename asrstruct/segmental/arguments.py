"""Checks on the arguments of the public functions. The kernels trust what passes them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


def checked_floats(name: str, tensor: Tensor, axes: Sequence[str]) -> Tensor:
    """``tensor`` with the given axes, as float32 or float64. Half precision is widened."""
    if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
        found = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
        raise TypeError(f"{name} must be a floating-point tensor, not {found}")
    if tensor.ndim != len(axes):
        raise ValueError(f"{name} must be ({', '.join(axes)}), not {tuple(tensor.shape)}")
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def checked_lengths(lengths: Tensor | Sequence[int] | None, data: Tensor) -> Tensor:
    """Frame counts for ``data`` (batch, frames, ...), as int64 on its device."""
    batch, frames = data.shape[:2]
    if lengths is None:
        return torch.full((batch,), frames, device=data.device)
    lengths = torch.as_tensor(lengths)
    if lengths.shape != (batch,):
        raise ValueError(f"lengths must have shape ({batch},), not {tuple(lengths.shape)}")
    if batch and (lengths.is_floating_point() or lengths.dtype == torch.bool):
        raise TypeError(f"lengths must be integers, not {lengths.dtype}")
    if ((lengths < 0) | (lengths > frames)).any():
        raise ValueError(f"lengths must lie between 0 and {frames}, not {lengths.tolist()}")
    return lengths.to(data.device, torch.long)
