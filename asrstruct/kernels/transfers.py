"""Copies between the host and a GPU, with as little waiting as can be.

``Tensor.to`` makes the host wait until the GPU has finished all that it was given. The GPU is then
idle while the host prepares more. On any other device, these functions are just ``Tensor.to``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

CPU = torch.device("cpu")
_Value = TypeVar("_Value")
_constants = WeakIdKeyDictionary()


def _is_gpu(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_available()  # Fake tensors need none.


def _each(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, dict):
        return {name: _each(change, item) for name, item in value.items()}
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)([_each(change, item) for item in value])
    return value


def pinned(value: _Value, device: torch.device) -> _Value:
    """A CPU tensor, or tuples and dicts of them, in memory that ``device`` can read by itself."""
    return _each(lambda x: x.contiguous().pin_memory(), value) if _is_gpu(device) else value


def start_download(value: _Value) -> Callable[[], _Value]:
    """Queue the copies to the CPU. The result waits for them, but not for any later work."""
    sources = set[torch.device]()

    def copy(tensor: Tensor) -> Tensor:
        sources.update([tensor.device] * _is_gpu(tensor.device))
        return tensor.to(CPU, non_blocking=tensor.device in sources)

    copies, events = _each(copy, value), [torch.cuda.Event() for _ in sources]
    for event, source in zip(events, sources, strict=True):
        event.record(torch.cuda.current_stream(source))

    def arrived() -> _Value:
        for event in events:
            event.synchronize()
        return copies

    return arrived


def moved(value: _Value, device: torch.device) -> _Value:
    """A tensor, or tuples and dicts of them, on ``device``.

    The host does not wait for copies to a GPU, and waits once for all those from one.
    """
    if device.type == "cpu":
        return start_download(value)()

    def copy(tensor: Tensor) -> Tensor:
        if tensor.is_cpu and _is_gpu(device) and not tensor.requires_grad:
            return pinned(tensor, device).to(device, non_blocking=True)
        return tensor.to(device)

    return _each(copy, value)


def resident(value: _Value, device: torch.device) -> _Value:
    """``moved`` for tensors that never change. Each is copied once, and kept while it lives."""
    if not _is_gpu(device):
        return moved(value, device)
    gpu = torch.device("cuda", torch.cuda.current_device()) if device.index is None else device

    def copy(tensor: Tensor) -> Tensor:
        if not tensor.is_cpu or tensor.requires_grad:
            return tensor.to(gpu)
        if gpu not in (copies := _constants.setdefault(tensor, {})):
            with torch.inference_mode(False):
                found = moved(tensor, gpu)
            if type(found) is not Tensor:  # a fake one
                return found
            copies[gpu] = found
        return copies[gpu]

    return _each(copy, value)
