"""Safetensors files. Ours hold a checksum of themselves, as ``crc32`` in their metadata."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from asrstruct.io.checksums import file_checksum

_FIELD, _BLANK = b'"__metadata__":{"crc32":"', "00000000"


def _checksum_at(head: bytes) -> slice | None:
    """Where the checksum's digits lie in a file's first bytes. It covers all the other bytes."""
    if (found := head.find(_FIELD, 0, 2 * len(_FIELD))) < 0:
        return None
    return slice(found + len(_FIELD), found + len(_FIELD) + len(_BLANK))


def write_tensors(path: Path, tensors: Mapping[str, Tensor]) -> None:
    """Write tensors of any device and layout."""
    plain = {name: x.detach().cpu().contiguous() for name, x in tensors.items()}
    # Some releases of safetensors write a broken header for metadata without tensors.
    data = save(plain, {"crc32": _BLANK} if plain else None)
    with path.open("wb") as file:
        if (digits := _checksum_at(data)) is None:
            file.write(data)
            return
        head, rest = data[: digits.start], memoryview(data)[digits.stop :]
        file.writelines([head, b"%08x" % zlib.crc32(rest, zlib.crc32(head)), rest])


def is_whole(path: Path) -> bool:
    """Whether the file exists, has the length that its header states, and fits any checksum."""
    try:
        with safe_open(path, "pt"), path.open("rb") as file:
            head = file.read(3 * len(_FIELD))
        if (digits := _checksum_at(head)) is None:
            return True
        found = file_checksum(path, digits.stop, None, zlib.crc32(head[: digits.start]))
        return head[digits] == b"%08x" % found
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
