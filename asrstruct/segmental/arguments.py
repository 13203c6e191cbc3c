"""Checks on the arguments of the public functions. The kernels trust what passes them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.semiring import LogSemiring, Semiring
from asrstruct.semiring.arguments import checked_integers
from asrstruct.semiring.base import checked_semiring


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
    if not (isinstance(lengths, Tensor) and lengths.is_meta and data.is_meta):
        lengths = checked_integers("lengths", lengths)
    if lengths.shape != (batch,):
        raise ValueError(f"lengths must have shape ({batch},), not {tuple(lengths.shape)}")
    if not lengths.is_meta and ((lengths < 0) | (lengths > frames)).any():
        raise ValueError(f"lengths must lie between 0 and {frames}, not {lengths.tolist()}")
    return lengths.to(data.device, torch.long)


def checked_emissions(emissions: Tensor, hmms: HmmSet) -> Tensor:
    """(batch, frames, pdfs) floats with a column for each pdf of ``hmms``."""
    emissions = checked_floats("emissions", emissions, ("batch", "frames", "pdfs"))
    if not isinstance(hmms, HmmSet):
        raise TypeError(f"hmms must be an HmmSet, not {type(hmms).__name__}")
    if emissions.shape[2] < hmms.num_pdfs:
        raise ValueError(f"emissions has {emissions.shape[2]} pdfs; hmms needs {hmms.num_pdfs}")
    return emissions


def semiring_or_log(semiring: Semiring | None) -> Semiring:
    """``semiring``, checked, or the log semiring in place of ``None``."""
    return LogSemiring() if semiring is None else checked_semiring("semiring", semiring)


def index_device(data: Tensor) -> torch.device:
    """Where indices into ``data`` belong: beside it, unless ``meta`` would lose their values."""
    return torch.device("cpu") if data.is_meta else data.device
