"""A folder of ``model.json`` and ``weights.safetensors``. Nothing in it can hold code.

Version 2 may add a first pass, tied weights, ``graph.*`` files, and ``network-*`` and ``voter-*``
folders, which hold front ends and further systems. Version 3 may add a neural language model,
further fields of inventories, and further kinds of network. Version 4 may add the calibration of
confidences, and the costs of an open vocabulary. Version 5 may add further inputs of a mixture's
gate, and mixtures that average their experts' weights.

A folder of any version may have ``checksums.json``, which a reader that does not know it ignores.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.io.atomic import atomic_folder
from asrstruct.io.checksums import damaged_files, file_checksum, json_checksum, write_checksums
from asrstruct.io.json_file import read_json, require_version
from asrstruct.io.tensor_file import write_tensors

VERSION = 5
_FORMAT = "asrstruct-model"
DESCRIPTION, _WEIGHTS, _CHECKSUMS = "model.json", "weights.safetensors", "checksums.json"
_PARTS = re.compile(
    r"(model|checksums)\.json|weights\.safetensors|graph\.(fst|json)|network-[\w-]+|voter-\d+"
)


def _checksum(path: Path) -> int:
    """A JSON file counts by its values, so an editor or Git may change its layout."""
    if path.suffix == ".json":
        with suppress(InputError):
            return json_checksum(read_json(path))
    return file_checksum(path)


def _require_undamaged(folder: Path) -> None:
    record = folder / _CHECKSUMS
    remedy = f"Copy the model or train it again; if you changed it on purpose, delete {record}"
    if damaged := [*damaged_files(record, _checksum)]:
        raise InputError([f"{path}: {cause}. {remedy}" for path, cause in damaged])


def require_replaceable(folder: Path) -> None:
    if folder.exists() and not (
        folder.is_dir() and all(_PARTS.fullmatch(path.name) for path in folder.iterdir())
    ):
        raise InputError(f"{folder}: holds something other than a model, so it is left alone")


def write_model(
    folder: Path,
    description: Mapping[str, Any],
    tensors: Mapping[str, Tensor],
    write_files: Callable[[Path], None],
) -> None:
    """Write the folder atomically, replacing nothing but an earlier model."""
    require_replaceable(folder)
    with atomic_folder(folder) as partial:
        text = json.dumps({"format": _FORMAT, "version": VERSION, **description})
        (partial / DESCRIPTION).write_text(text, encoding="utf-8")
        write_tensors(partial / _WEIGHTS, tensors)
        write_files(partial)
        write_checksums(partial / _CHECKSUMS, _checksum)


def read_description(folder: Path) -> dict[str, Any]:
    path = folder / DESCRIPTION
    if not path.is_file():
        raise InputError(f"{folder}: not a model: it has no {DESCRIPTION}")
    if (description := read_json(path)).get("format") != _FORMAT:
        raise InputError(f"{path}: not an asrstruct model")
    require_version(path, description, VERSION)
    return description


def read_model(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    description = read_description(folder)
    _require_undamaged(folder)
    try:
        tensors = load_file(folder / _WEIGHTS)
    except (SafetensorError, OSError) as error:
        raise InputError(f"{folder / _WEIGHTS}: cannot be read: {error}") from None
    for name, tensor in tensors.items():
        if tensor.is_floating_point() and not (tensor.float() < math.inf).all():
            raise InputError(f"{folder / _WEIGHTS}: damaged: {name} holds NaN or +inf")
    return description, tensors
