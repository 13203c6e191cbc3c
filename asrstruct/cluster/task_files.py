"""Sending a function, with all that it refers to, to another process of the same run.

A task file is a pickle. It has a random name that only the run's own processes are told, and it
is removed when they are done. Nothing that is found in a cache or a model folder is ever unpickled.

Its arrays lie in a second file. Where that is large, as with a corpus's alignments, it is mapped
into memory, so a process reads only what its own shards need.
"""

from __future__ import annotations

import io
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO, NamedTuple

import cloudpickle
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.io.atomic import atomic_file

_MAPPED_BYTES, _ALIGNMENT = 1 << 28, 64


class Task(NamedTuple):
    """It ``uses_gpu`` if it holds a tensor on a GPU, or names such a device."""

    path: Path
    uses_gpu: bool


def _read(path: Path) -> NDArray:
    if path.stat().st_size < _MAPPED_BYTES:
        return np.fromfile(path, np.uint8)
    return np.asarray(np.memmap(path, np.uint8, "c"))


def _array(data: NDArray, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> NDArray:
    return np.ndarray(shape, dtype, data, offset)


def _tensor(*place: Any) -> Tensor:
    return torch.from_numpy(_array(*place))


class _Arrays:
    """Collects a pickle's arrays in a file. Unpickled, it is that file's bytes."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._file, self.met_gpu = path, file, False

    def __reduce__(self) -> tuple[Any, ...]:
        return _read, (self._path,)

    def _placed(self, array: NDArray) -> tuple[Any, ...]:
        self._file.write(bytes(-self._file.tell() % _ALIGNMENT))
        offset = self._file.tell()
        self._file.write(array.reshape(-1).view(np.uint8).data)
        return self, offset, array.dtype, array.shape

    def reduced(self, value: object) -> tuple[Any, ...] | None:
        """Floating-point tensors are left to torch, since their rounding follows their layout."""
        if type(value) is np.ndarray:
            is_plain = value.size and value.flags.c_contiguous and not value.dtype.hasobject
            return (_array, self._placed(value)) if is_plain else None
        if isinstance(value, torch.device):
            self.met_gpu |= value.type == "cuda"
        elif isinstance(value, Tensor):
            self.met_gpu |= value.device.type == "cuda"
            is_plain = type(value) is Tensor and value.device.type == "cpu" and value.dim() == 1
            if is_plain and value.dtype in (torch.int32, torch.int64) and value.stride() == (1,):
                return _tensor, self._placed(value.numpy())
        return None

    def pickled(self, content: object) -> io.BytesIO:
        reduced, data = self.reduced, io.BytesIO()

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, value: object) -> Any:
                return reduced(value) or super().reducer_override(value)

        torch.save(content, data, SimpleNamespace(__name__="cloudpickle", Pickler=Pickler))
        return data


@contextmanager
def task_file(folder: Path, content: object) -> Iterator[Task]:
    """Yield the file, which exists until the block ends."""
    path, beside = (folder.absolute() / f".{uuid.uuid4().hex}.task" for _ in range(2))
    try:
        with atomic_file(path) as pickle, atomic_file(beside) as values, values.open("wb") as file:
            arrays = _Arrays(beside, file)
            pickle.write_bytes(arrays.pickled(content).getbuffer())
        yield Task(path, arrays.met_gpu)
    finally:
        path.unlink(missing_ok=True)
        with suppress(OSError):  # Windows keeps a file that is mapped
            beside.unlink()


def unpack(path: Path) -> Any:
    """Tensors that were on any GPU go to this process's own."""

    def locate(storage: Any, location: str) -> Any:
        return storage.cuda() if location.startswith("cuda") else storage

    return torch.load(path, locate, weights_only=False)
