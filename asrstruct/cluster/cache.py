"""Cached stages: a folder for each, named by a digest of everything that it depends on.

A stage is built in a hidden folder, under a lock. Its shards and checkpoints stay there if the
run is killed, and the next run that needs the stage goes on from them. A finished stage
lists the sizes and the checksums of its files, and is built again if one no longer fits.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor

from asrstruct.cluster.stage_times import RECORD, StageTimes
from asrstruct.cluster.team import current_team
from asrstruct.io.atomic import atomic_file, naming, remove_leftovers
from asrstruct.io.checksums import damaged_files, write_checksums
from asrstruct.io.locks import locked
from asrstruct.io.progress import progress
from asrstruct.io.registry import class_name, stored_name
from asrstruct.io.sharding import SumShards, Tensors, summed
from asrstruct.io.tensor_file import is_whole, write_tensors
from asrstruct.io.user_code import code_digests

_logger = logging.getLogger(__name__)
# Raise this when a stage's files, or what it computes from the same inputs, change.
_VERSION = 5
_SIZES, _CHECKSUMS, _UNFINISHED = "sizes.json", ".checksums.json", ".unfinished"
_MOST_TENSORS, _MOST_BYTES = 100_000, 1 << 29  # of a total that gets a file of its own
_COUNTED_APART = ("graph",)  # from the model, the tuning or the decoding that first needs it


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        settings = {f.name: getattr(value, f.name) for f in fields(value)}
        return [class_name(value), settings, *code_digests(type(value))]
    if isinstance(value, partial):
        return [*stored_name(value.func).rsplit(".", 1), value.keywords, *code_digests(value.func)]
    raise TypeError(f"a stage cannot depend on a {type(value).__name__}")


def digest(*inputs: Any) -> str:
    """A short name for JSON values and dataclasses of them. A user's class adds its code."""
    text = json.dumps([_VERSION, inputs], default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _sizes(folder: Path) -> str:
    files = sorted(p for p in folder.iterdir() if p.name != _SIZES and p.name[0] != ".")
    return json.dumps({path.name: path.stat().st_size for path in files})


def _damage(folder: Path) -> Iterator[Path]:
    """The damaged files of a stage. In one without checksums, only some damage can be seen."""
    if (record := folder / _CHECKSUMS).exists():
        return (path for path, _ in damaged_files(record))
    return (path for path in folder.glob("*.safetensors") if not is_whole(path))


@contextmanager
def _locked(path: Path, name: str) -> Iterator[None]:
    with locked(path, 0) as is_ours:
        if is_ours:
            yield
            return
    _logger.info("%s: waiting for another run that is building it", name)
    with locked(path):
        yield


def make_files(label: str, files: Sequence[Path], write: Callable[[int, Path], object]) -> None:
    """``MakeFiles`` by the run's processes, with its progress shown."""
    with progress(label, len(files)) as advance:
        current_team().make(files, write, advance)


def _write_shard(compute: Callable[[int], Tensors], number: int, path: Path) -> None:
    with torch.no_grad():
        write_tensors(path, compute(number))


class Stages:
    def __init__(self, cache: Path) -> None:
        self._cache = cache.absolute()
        self._used: set[Path] = set()
        self._sound: set[Path] = set()
        self._damaged: dict[Path, Path] = {}
        self._running: list[Path] = []
        self.times = StageTimes()

    def is_done(self, name: str, key: str) -> bool:
        """Whether the stage has run, and none of its files has since been lost or damaged.

        Their content is read once in a run.
        """
        folder = self._cache / f"{name}-{key}"
        record = folder / _SIZES
        if not (record.is_file() and record.read_bytes() == _sizes(folder).encode()):
            return False
        if folder not in self._sound:
            if (damaged := next(_damage(folder), None)) is not None:
                self._damaged[folder] = damaged
                return False
            self._sound.add(folder)
        return True

    def run(self, name: str, key: str, build: Callable[[Path], object]) -> Path:
        """The stage's folder, which ``build`` fills unless another run has, or is doing so."""
        folder = self._cache / f"{name}-{key}"
        is_new, scratch = folder not in self._used, self._cache / _UNFINISHED / folder.name
        self._used.add(folder)
        if self.is_done(name, key):
            if is_new:
                _logger.info("%s: cached", name)
                shutil.rmtree(scratch, ignore_errors=True)
        else:
            with _locked(scratch.with_name(f"{folder.name}.lock"), name):
                if not self.is_done(name, key):
                    self._build(folder, scratch, build)
        self.times.count(folder, name if name in _COUNTED_APART else self.times.entry(name))
        return folder

    def _build(self, folder: Path, scratch: Path, build: Callable[[Path], object]) -> None:
        files = scratch / "files"
        if (damaged := self._damaged.pop(folder, None)) is not None:
            _logger.warning("%s: damaged, so its stage is built again", damaged)
        self._running.append(scratch)
        try:
            with naming(folder), self.times.building(scratch):
                files.mkdir(parents=True, exist_ok=True)
                build(files)
                remove_leftovers(files)
                write_checksums(files / _CHECKSUMS)
                (files / _SIZES).write_text(_sizes(files))
        finally:
            self._running.pop()
        with suppress(OSError):
            (scratch / RECORD).replace(files / RECORD)
        shutil.rmtree(folder, ignore_errors=True)
        files.rename(folder)
        self._sound.add(folder)
        shutil.rmtree(scratch, ignore_errors=True)

    def make_timed(
        self, label: str, files: Sequence[Path], write: Callable[[int, Path], object]
    ) -> None:
        """``make_files`` for a folder that is no stage's, where their time is then stored."""
        with self.times.building(files[0].parent):
            make_files(label, files, write)

    def scratch(self, name: str) -> Path:
        """A path for the stage that is being built, which lasts until that is finished."""
        return self._running[-1] / name

    def fill(self, label: str, files: Sequence[Path], compute: Callable[[int], Tensors]) -> None:
        """Have the run's processes write the tensor files that are missing or damaged."""
        for file in files:
            if file.exists() and not is_whole(file):
                file.unlink(missing_ok=True)
        make_files(label, files, partial(_write_shard, compute))

    def map(self, label: str, count: int, compute: Callable[[int], Tensors]) -> Iterator[Tensors]:
        """Each shard's result, in order. In one stage, a label stands for one computation."""
        files = [self.scratch(label) / f"{number}.safetensors" for number in range(count)]
        self.fill(label, files, compute)
        return map(load_file, files)

    def sums(self, label: str) -> SumShards:
        """Passes over the data, whose totals are kept. After a kill, a procedure that depends on
        nothing else runs through its earlier passes at once.

        A total is large only where the shards have tensors of their own, such as alignments. Then
        the shards are kept in its place, and those tensors stay mapped from their files."""
        passes = itertools.count(1)

        def total(count: int, compute: Callable[[int], Tensors]) -> Tensors:
            name = f"{label}, pass {next(passes)}"
            if is_whole(file := self.scratch(f"{name}.safetensors")):
                return load_file(file)
            found = summed(self.map(name, count, compute))
            if len(found) > _MOST_TENSORS or sum(x.nbytes for x in found.values()) > _MOST_BYTES:
                return found
            with atomic_file(file) as partial_file:
                write_tensors(partial_file, found)
            shutil.rmtree(self.scratch(name), ignore_errors=True)
            return load_file(file)

        return total

    def value(self, name: str, key: str, compute: Callable[[], Any]) -> Any:
        """A stage whose whole result is a JSON value."""
        folder = self.run(name, key, lambda f: (f / "value.json").write_text(json.dumps(compute())))
        return json.loads((folder / "value.json").read_text())

    def matrix(self, name: str, key: str, compute: Callable[[], Tensor]) -> Tensor:
        """A stage whose whole result is a tensor."""
        file = "matrix.safetensors"
        folder = self.run(name, key, lambda new: write_tensors(new / file, {"matrix": compute()}))
        return load_file(folder / file)["matrix"]
