"""A folder of ``model.json`` and ``weights.safetensors``. Nothing in it can hold code.

Version 2 may add a first pass, tied weights, ``graph.*`` files, and ``network-*`` and ``voter-*``
folders, which hold front ends and further systems.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.formats import limits
from asrstruct.formats.atomic import atomic_folder
from asrstruct.formats.tensor_file import write_tensors
from asrstruct.formats.text import read_lines

VERSION = 2
_FORMAT = "asrstruct-model"
DESCRIPTION, _WEIGHTS = "model.json", "weights.safetensors"
_OWN = re.compile(r"model\.json|weights\.safetensors|graph\.(fst|json)|network-[\w-]+|voter-\d+")


def require_replaceable(folder: Path) -> None:
    if folder.exists() and not (
        folder.is_dir() and all(_OWN.fullmatch(path.name) for path in folder.iterdir())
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


def _is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(limits.NESTING + 1):
        inner = (x.values() if isinstance(x, dict) else x for x in level)
        level = [x for own in inner for x in own if isinstance(x, list | dict)]
    return bool(level)


def read_description(folder: Path) -> dict[str, Any]:
    path = folder / DESCRIPTION
    if not path.is_file():
        raise InputError(f"{folder}: not a model: it has no {DESCRIPTION}")
    lines = [*read_lines(path)]
    try:
        description = json.loads("\n".join(line for _, line in lines))
        is_too_deep = _is_too_deep([description])
    except json.JSONDecodeError as error:
        line = lines[error.lineno - 1][0] if lines else 1
        raise InputError(f"{path}:{line}: damaged: {error.msg}") from None
    except ValueError:
        raise InputError(f"{path}: damaged: a number has too many digits") from None
    except RecursionError:
        is_too_deep = True
    if is_too_deep:
        raise InputError(f"{path}: JSON is nested deeper than the limit of {limits.NESTING}")
    if not isinstance(description, dict) or description.get("format") != _FORMAT:
        raise InputError(f"{path}: not an asrstruct model")
    if description.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path}: format version {description.get('version')}, but this release reads up to "
            f"{VERSION}; upgrade asrstruct"
        )
    return description


def read_model(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    description = read_description(folder)
    try:
        tensors = load_file(folder / _WEIGHTS)
    except (SafetensorError, OSError) as error:
        raise InputError(f"{folder / _WEIGHTS}: cannot be read: {error}") from None
    for name, tensor in tensors.items():
        if tensor.is_floating_point() and not (tensor.float() < math.inf).all():
            raise InputError(f"{folder / _WEIGHTS}: damaged: {name} holds NaN or +inf")
    return description, tensors
