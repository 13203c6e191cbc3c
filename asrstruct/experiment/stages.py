"""Cached stages: a folder for each, named by a digest of everything that it depends on."""

from __future__ import annotations

import hashlib
import json
import logging
import shutil
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

from safetensors.torch import load_file
from torch import Tensor

from asrstruct.formats.atomic import atomic_folder
from asrstruct.formats.class_names import class_name
from asrstruct.formats.model_folder import write_tensors

_logger = logging.getLogger(__name__)
# Raise this when a stage's files, or what it computes from the same inputs, change.
_VERSION = 3
_SIZES = "sizes.json"


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return [class_name(value), {f.name: getattr(value, f.name) for f in fields(value)}]
    if isinstance(value, partial):
        return [value.func.__module__, value.func.__qualname__, value.keywords]
    raise TypeError(f"a stage cannot depend on a {type(value).__name__}")


def digest(*inputs: Any) -> str:
    """A short name for JSON values and dataclasses of them."""
    text = json.dumps([_VERSION, inputs], default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _sizes(folder: Path) -> str:
    files = sorted(path for path in folder.iterdir() if path.name != _SIZES)
    return json.dumps({path.name: path.stat().st_size for path in files})


class Stages:
    def __init__(self, cache: Path) -> None:
        self._cache = cache
        self._used: set[Path] = set()

    def is_done(self, name: str, key: str) -> bool:
        """Whether the stage has run, and none of its files has since been lost or cut short."""
        folder = self._cache / f"{name}-{key}"
        record = folder / _SIZES
        return record.is_file() and record.read_bytes() == _sizes(folder).encode()

    def run(self, name: str, key: str, build: Callable[[Path], object]) -> Path:
        """The stage's folder, which ``build`` fills unless an earlier run has."""
        folder = self._cache / f"{name}-{key}"
        is_new = folder not in self._used
        self._used.add(folder)
        if self.is_done(name, key):
            if is_new:
                _logger.info("%s: cached", name)
            return folder
        shutil.rmtree(folder, ignore_errors=True)
        with atomic_folder(folder) as partial_folder:
            build(partial_folder)
            (partial_folder / _SIZES).write_text(_sizes(partial_folder))
        return folder

    def checkpoint(self, name: str, key: str) -> Path:
        """A file in which a long stage may keep its progress, and which it then removes."""
        return self._cache / f"{name}-{key}.checkpoint"

    def value(self, name: str, key: str, compute: Callable[[], Any]) -> Any:
        """A stage whose whole result is a JSON value."""
        folder = self.run(name, key, lambda f: (f / "value.json").write_text(json.dumps(compute())))
        return json.loads((folder / "value.json").read_text())

    def matrix(self, name: str, key: str, compute: Callable[[], Tensor]) -> Tensor:
        """A stage whose whole result is a tensor."""
        file = "matrix.safetensors"
        folder = self.run(name, key, lambda own: write_tensors(own / file, {"matrix": compute()}))
        return load_file(folder / file)["matrix"]
