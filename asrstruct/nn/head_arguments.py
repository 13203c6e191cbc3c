"""Checks on the arguments of heads. Each error is a ``ValueError`` that names the argument."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from asrstruct.semiring.arguments import checked_integers


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        limits = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {limits}, not {value!r}")
    return int(value)


def floats(name: str, tensor: Tensor, device: torch.device | None, **axes: int | None) -> Tensor:
    """``tensor`` with these axes, of any size where that is None. Half precision is widened."""
    if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
        found = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
        raise ValueError(f"{name} must be a floating-point tensor, not {found}")
    pairs = zip(axes.values(), tensor.shape, strict=False)
    if tensor.ndim != len(axes) or any(size not in (None, found) for size, found in pairs):
        shape = ", ".join(axis if n is None else f"{axis}={n}" for axis, n in axes.items())
        raise ValueError(f"{name} must be ({shape}), not {tuple(tensor.shape)}")
    if device is not None and tensor.device != device:
        raise ValueError(f"{name} must be on {device} like the head, not on {tensor.device}")
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def integers(name: str, values: Tensor | Sequence) -> Tensor:
    """As int64 on the CPU."""
    try:
        return checked_integers(name, values)
    except TypeError as error:
        raise ValueError(str(error)) from None


def counts(name: str, values: Tensor | Sequence[int] | None, batch: int, most: int) -> Tensor:
    """(batch,) lengths of up to ``most``, which is their default, on the CPU."""
    values = integers(name, [most] * batch if values is None else values)
    if values.shape != (batch,):
        raise ValueError(f"{name} must be (batch={batch}), not {tuple(values.shape)}")
    for entry, value in enumerate(values.tolist()):
        if not 0 <= value <= most:
            raise ValueError(f"{name}[{entry}] must lie between 0 and {most}, not {value}")
    return values


def segment_rows(segments: Tensor | Sequence, batch: int, frames: int, units: int) -> Tensor:
    """(..., 4) as (utterance, unit, start, end), on the CPU."""
    rows = integers("segments", segments)
    rows = rows.view(0, 4) if rows.shape == (0,) else rows
    if rows.shape[-1:] != (4,):
        raise ValueError(
            f"segments must be (..., 4), as (utterance, unit, start, end), not {tuple(rows.shape)}"
        )
    utterance, unit, start, end = rows.unbind(-1)
    wrong = (rows < 0).any(-1) | (utterance >= batch) | (unit >= units)
    if (wrong := wrong | (end <= start) | (end > frames)).any():
        place = wrong.nonzero()[0].tolist()
        raise ValueError(
            f"segments{place or ''} must have one of {batch} utterances, one of {units} units, and "
            f"0 <= start < end <= {frames}, not {tuple(rows[tuple(place)].tolist())}"
        )
    return rows
