"""The runs in the folders that a user names, which may be those of sweeps."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.run_marker import MARKER
from asrstruct.report.run import Run

_SWEEP_FILE = "multirun.yaml"
_BESIDE_JOBS = (_SWEEP_FILE, "cache", ".submitit")


def _by_value(path: Path) -> list[tuple[float, str]]:
    """Puts l2=2 before l2=10."""
    parts = re.split(r"((?<==)-?\d+\.?\d*(?:e[-+]?\d+)?)", path.name)
    return [(float(part), "") if n % 2 else (0.0, part) for n, part in enumerate(parts)]


def _jobs(folder: Path) -> Iterator[Path]:
    """A swept value with a slash in it puts its job further down."""
    for path in sorted(folder.iterdir(), key=_by_value):
        if (path / MARKER).exists():
            yield path
        elif path.is_dir() and not path.is_symlink() and path.name not in _BESIDE_JOBS:
            yield from _jobs(path)


def _is_sweep(folder: Path) -> bool:
    return (folder / _SWEEP_FILE).is_file()


def run_folders(given: Sequence[Path]) -> list[Path]:
    """A sweep's folder stands for its jobs. What else ``SWEEP/*`` matches is passed over."""
    named = [p for p in given if not (p.name in _BESIDE_JOBS and _is_sweep(p.parent))] or given
    jobs = ([*_jobs(p)] if _is_sweep(p) and not (p / MARKER).exists() else [] for p in named)
    return [folder for path, own in zip(named, jobs, strict=True) for folder in own or [path]]


def read_runs(given: Sequence[Path]) -> dict[str, Run]:
    """Each run by its folder. The error lists every folder that cannot be read."""
    runs, seen, problems = {}, set(), [] if given else ["no run folder is given"]
    for folder in run_folders(given):
        try:
            if folder.resolve() in seen:
                raise InputError(f"{folder}: is given twice")
            seen.add(folder.resolve())
            runs[str(folder)] = Run.read(folder)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    return runs
