"""Safetensors files."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor


def write_tensors(path: Path, tensors: Mapping[str, Tensor]) -> None:
    """Write tensors of any device and layout."""
    path.write_bytes(save({name: x.detach().cpu().contiguous() for name, x in tensors.items()}))


def is_whole(path: Path) -> bool:
    """Whether the file exists, and has the length that its header states."""
    try:
        with safe_open(path, "pt"):
            return True
    except (SafetensorError, OSError):
        return False


def json_tensor(value: Any) -> Tensor:
    """A JSON value as bytes, to be kept beside other tensors."""
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def json_value(tensor: Tensor) -> Any:
    return json.loads(tensor.numpy().tobytes())


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors whose names have this prefix, without it."""
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
