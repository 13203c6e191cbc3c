"""A CTC model's outputs that were computed elsewhere: NumPy, safetensors and Kaldi files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from torch import Tensor

from asrstruct.audio.reader import AudioSource
from asrstruct.errors import InputError
from asrstruct.io.find_files import files_under
from asrstruct.lattice.io.kaldi_matrices import MatrixArchive

_FORMATS = ".npy, .safetensors, .ark or .scp"
_SUFFIXES = (".npy", ".safetensors", ".ark", ".ark.gz", ".scp")
_LEAST = -1e4  # in place of the logarithm of zero, which would rule a transcript out


def holds_emissions(path: str | Path) -> bool:
    return str(path).lower().endswith(_SUFFIXES)


@lru_cache(maxsize=8)
def _scanned(path: str, stamp: tuple[int, int]) -> MatrixArchive:
    return MatrixArchive(path)


def _archive(path: str) -> Mapping[str, NDArray]:
    """Finding an archive's keys takes a pass over it, which its utterances share."""
    status = Path(path).stat()
    return _scanned(path, (status.st_size, status.st_mtime_ns))


def as_matrix(values: NDArray | Tensor, where: object) -> NDArray:
    """Float32 (frames, outputs), from a matrix or a batch of one."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.float() if values.is_floating_point() else values).numpy()
    values = values[0] if values.ndim == 3 and len(values) == 1 else values
    if values.ndim != 2 or values.dtype.kind != "f":
        raise InputError(
            f"{where}: emissions are real numbers of the shape (frames, tokens), not "
            f"{values.dtype} of the shape {values.shape}"
        )
    with np.errstate(over="ignore"):
        matrix = np.array(values, np.float32, order="C")
    if not (matrix < np.inf).all():
        raise InputError(f"{where}: the emissions hold NaN or +inf")
    return matrix


def width_fault(shape: tuple[int, ...], outputs: int) -> str | None:
    if shape[1] == outputs or not shape[0]:
        return None
    advice = "transpose it" if shape[0] == outputs else "they must be of one model"
    return f"has {shape[1]} values in a frame, but there are {outputs} tokens; {advice}"


def log_posteriors(matrix: NDArray) -> Tensor:
    """From logits, log-posteriors or posteriors."""
    values = torch.from_numpy(np.array(matrix, np.float32))
    if values.min() >= 0 and (values.sum(1) - 1).abs().max() < 0.02:
        values = values.log()
    return values.clamp(min=_LEAST).log_softmax(1)


@dataclass(frozen=True)
class StoredEmissions:
    """One utterance's matrix: that of ``key`` in a ``file``, or a NumPy file's only one."""

    file: str
    key: str = ""

    def __str__(self) -> str:
        return f"{self.file}: '{self.key}'" if self.key else self.file

    def read(self) -> NDArray:
        values: NDArray | Tensor
        try:
            if self.file.lower().endswith(".npy"):
                values = np.lib.format.open_memmap(self.file, "r")  # which never unpickles
            elif self.file.lower().endswith(".safetensors"):
                with safe_open(self.file, "pt") as tensors:
                    values = tensors.get_tensor(self.key)
            else:
                values = _archive(self.file)[self.key]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, SafetensorError) as error:
            raise InputError(f"{self}: cannot be read as emissions ({error})") from None
        return as_matrix(values, self)


@dataclass(frozen=True)
class WithEmissions(AudioSource):
    """Audio whose ``emissions`` are read in its place. ``digest`` is of their values."""

    emissions: StoredEmissions = field(kw_only=True)
    digest: str = field(kw_only=True)


def _utterances(path: Path) -> list[tuple[str, StoredEmissions]]:
    file = str(path.absolute())
    if not os.path.isfile(file):  # noqa: PTH113
        raise InputError(f"{path}: no such file")
    if not holds_emissions(file):
        raise InputError(f"{path}: emissions are read from {_FORMATS} files")
    if path.suffix.lower() == ".npy":
        return [(path.stem, StoredEmissions(file))]
    if path.suffix.lower() != ".safetensors":
        return [(key, StoredEmissions(file, key)) for key in _archive(file)]
    try:
        with safe_open(file, "pt") as tensors:
            keys = tensors.keys()
    except (OSError, SafetensorError) as error:
        raise InputError(f"{path}: cannot be read as emissions ({error})") from None
    is_one = len(keys) == 1
    return [(path.stem if is_one else key, StoredEmissions(file, key)) for key in keys]


def find_emissions(paths: Iterable[Path]) -> dict[str, StoredEmissions]:
    """The utterances of files and folders, by id: a key, or the stem of a file with one tensor.

    A folder's archives are read in place of their indices, which would repeat them.
    """
    found: dict[str, StoredEmissions] = {}
    for path in paths:
        files = [path]
        if os.path.isdir(path):  # noqa: PTH112
            files = [f for f in sorted(files_under(path)) if holds_emissions(f)]
            if not (files := [file for file in files if file.suffix.lower() != ".scp"]):
                raise InputError(f"{path}: holds no .npy, .safetensors or .ark files")
        for key, stored in (pair for file in files for pair in _utterances(file)):
            if found.setdefault(key, stored) != stored:
                raise InputError(f"{stored}: the id '{key}' is also that of {found[key]}")
    return found


def emission_matrix(given: object, outputs: int) -> tuple[NDArray, str] | None:
    """One utterance's matrix and a name for it; None if ``given`` is not emissions."""
    if isinstance(given, str | Path) and holds_emissions(given):
        if len(held := _utterances(Path(given))) != 1:
            raise InputError(f"{given}: holds {len(held)} utterances; pass each one's matrix")
        given = held[0][1]
    if isinstance(given, StoredEmissions):
        matrix, where = given.read(), str(given)
    elif isinstance(given, np.ndarray | Tensor) and given.ndim > 1:
        matrix = as_matrix(given, where := "the matrix")
    else:
        return None
    if fault := width_fault(matrix.shape, outputs):
        raise InputError(f"{where}: {fault}")
    return matrix, where
