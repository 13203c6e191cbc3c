"""The one place that chooses between a kernel's bodies."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch.autograd import forward_ad

from asrstruct.kernels.cuda.self_check import CASES, check
from asrstruct.kernels.eager import eager

_plain_only: ContextVar[bool] = ContextVar("plain_only", default=False)
_chosen: dict[tuple[str, torch.device, torch.dtype], Any] = {}
_failed: set[str] = set()
_choosing = threading.Lock()


class KernelFallbackWarning(RuntimeWarning):
    """A Triton body failed its self-check, and the plain body runs in its place."""


@contextmanager
def plain_kernels() -> Iterator[None]:
    """Within this block, every kernel runs its plain torch body."""
    token = _plain_only.set(True)
    try:
        yield
    finally:
        _plain_only.reset(token)


def body(kernel: str, data: Tensor) -> Any:
    """The functions that implement ``kernel`` for the device and the dtype of ``data``.

    The kernels are the modules of ``plain``, which documents them. CPU tensors get the Numba body,
    CUDA tensors the Triton body as far as there is one, and all others the plain body. So do all
    tensors under a transform of ``torch.func``, which cannot see into a kernel.
    """
    transformed = torch._C._are_functorch_transforms_active()
    kind = "plain" if _plain_only.get() or transformed else data.device.type
    if kind == "cuda":
        return cuda_body(kernel, data)
    return _module("cpu" if kind == "cpu" else "plain", kernel)


def runs_numba(data: Tensor) -> bool:
    """Whether a Numba kernel that has no derivatives may stand in for torch code on ``data``."""
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    traced = torch.compiler.is_compiling() or isinstance(data, FakeTensor)
    return data.device.type == "cpu" and not (_plain_only.get() or transformed or traced)


@eager
def cuda_body(kernel: str, data: Tensor) -> Any:
    """The plain body, with each function that has a checked Triton version replaced by it.

    The first call for a kernel, a device and a dtype compiles and runs the self-check. One failure
    warns, and rules that kernel's Triton body out for the rest of the process.
    """
    if not _suits_triton(kernel, data):
        return _module("plain", kernel)
    key = (kernel, data.device, data.dtype)
    with _choosing:
        if kernel not in _failed and key not in _chosen:
            _chosen[key] = _choose(*key)
        return _module("plain", kernel) if kernel in _failed else _chosen[key]


def _module(kind: str, kernel: str) -> Any:
    return import_module(f"asrstruct.kernels.{kind}.{kernel}")


def _suits_triton(kernel: str, data: Tensor) -> bool:
    # The gradient of segment scores is summed by atomic additions, in no fixed order.
    if kernel == "segments" and torch.are_deterministic_algorithms_enabled():
        return False
    if forward_ad._current_level >= 0:
        return False
    has_values = not isinstance(data, FakeTensor)
    return kernel in CASES and has_values and data.dtype in (torch.float32, torch.float64)


def _choose(kernel: str, device: torch.device, dtype: torch.dtype) -> Any:
    plain = _module("plain", kernel)
    if find_spec("triton") is None:
        return plain
    try:
        fast = _module("cuda", kernel)
        bodies = {name: eager(getattr(fast, name)) for name in fast.__all__}
        merged = SimpleNamespace(**{**vars(plain), **bodies})
        check(kernel, merged, plain, device, dtype)
    except Exception as error:
        _failed.add(kernel)
        warnings.warn(
            f"The Triton body of the {kernel} kernel failed its self-check on {device} in {dtype}, "
            "so the plain torch body runs instead, with more time and memory. "
            f"{type(error).__name__}: {error}",
            KernelFallbackWarning,
            stacklevel=2,
        )
        return plain
    return merged
