"""Sending a function, with all that it refers to, to another process of the same run.

A task file is a pickle. It has a random name that only the run's own processes are told, and it
is removed when they are done. Nothing that is found in a cache or a model folder is ever unpickled.
"""

from __future__ import annotations

import io
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cloudpickle
import torch

from asrstruct.io.atomic import atomic_file


@contextmanager
def task_file(folder: Path, content: object) -> Iterator[Path]:
    """Yield the file, which exists until the block ends."""
    path, data = folder.absolute() / f".{uuid.uuid4().hex}.parcel", io.BytesIO()
    torch.save(content, data, pickle_module=cloudpickle)
    with atomic_file(path) as partial:
        partial.write_bytes(data.getbuffer())
    del data
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)


def unpack(path: Path) -> Any:
    """Tensors that were on any GPU go to this process's own."""

    def locate(storage: Any, location: str) -> Any:
        return storage.cuda() if location.startswith("cuda") else storage

    return torch.load(path, locate, weights_only=False)
