"""The one place that chooses between a kernel's bodies."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

from torch import Tensor

_plain_only: ContextVar[bool] = ContextVar("plain_only", default=False)


@contextmanager
def plain_kernels() -> Iterator[None]:
    """Within this block, every kernel runs its plain torch body."""
    token = _plain_only.set(True)
    try:
        yield
    finally:
        _plain_only.reset(token)


def body(kernel: str, data: Tensor) -> Any:
    """The module that implements ``kernel`` for the device of ``data``.

    The kernels are ``segments``, ``chain``, ``dag`` and ``alignment``; ``plain`` documents them.
    """
    kind = "cpu" if data.device.type == "cpu" and not _plain_only.get() else "plain"
    return import_module(f"asrstruct.kernels.{kind}.{kernel}")
