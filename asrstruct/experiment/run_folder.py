"""The folder that a run owns."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from asrstruct.errors import InputError
from asrstruct.experiment.composition import as_yaml
from asrstruct.formats.atomic import atomic_folder, write_text
from asrstruct.formats.transcripts import write_transcripts
from asrstruct.recognizer import Recognizer

VERSION = 1
_FORMAT, _MARKER = "asrstruct-run", "run.json"
Transcripts = Mapping[str, Mapping[str, Sequence[str]]]


def _check(folder: Path) -> None:
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    try:
        marker = json.loads((folder / _MARKER).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        marker = None
    if not isinstance(marker, dict) or marker.get("format") != _FORMAT:
        raise InputError(
            f"{folder}: exists and is not a run folder, so it is left alone; choose another out="
        )
    if marker.get("version") != VERSION:
        raise InputError(
            f"{folder / _MARKER}: format version {marker.get('version')}, but this release reads "
            f"up to {VERSION}; upgrade asrstruct"
        )


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Hold a new, empty or earlier run folder for this run alone."""
    _check(folder)
    if not (folder / _MARKER).exists():
        write_text(folder / _MARKER, json.dumps({"format": _FORMAT, "version": VERSION}) + "\n")
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder}: another run is using this folder") from None
    try:
        yield
    finally:
        lock.release()


def write_run(
    folder: Path,
    config: dict[str, Any],
    references: Transcripts,
    hypotheses: Mapping[str, Transcripts],
    best: Recognizer,
    results: Mapping[str, Any],
) -> None:
    """Replace an earlier run's outputs, which stay as they were until a run gets this far."""
    best.save(folder / "model")
    with atomic_folder(folder / "ref") as partial:
        for name, transcripts in references.items():
            write_transcripts(partial / f"{name}.txt", transcripts)
    with atomic_folder(folder / "hyp") as partial:
        for system, sets in hypotheses.items():
            for name, transcripts in sets.items():
                write_transcripts(partial / system / f"{name}.txt", transcripts)
    write_text(folder / "config.yaml", as_yaml(config))
    write_text(folder / "results.json", json.dumps(results, indent=1) + "\n")
