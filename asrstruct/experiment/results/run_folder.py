"""The folder that a run owns."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from asrstruct.errors import InputError
from asrstruct.experiment.config.composition import as_yaml
from asrstruct.io.atomic import naming, remove_leftovers, write_text
from asrstruct.io.locks import locked
from asrstruct.io.model_folder import require_replaceable
from asrstruct.io.run_marker import MARKER, is_run_folder, mark_run_folder
from asrstruct.report.findings import FINDINGS
from asrstruct.report.pages import PAGE
from asrstruct.system.storage import save_system
from asrstruct.system.system import System
from asrstruct.text.transcripts import write_transcripts

Transcripts = Mapping[str, Mapping[str, Sequence[str]]]
GUESSED, UNALIGNED = "guessed-words.txt", "unaligned.txt"


def _is_leftover(path: Path) -> bool:
    return path.name.startswith(f".{MARKER}.")


def _check(folder: Path) -> None:
    if not folder.exists() or (folder.is_dir() and all(map(_is_leftover, folder.iterdir()))):
        return
    if not is_run_folder(folder):
        raise InputError(
            f"{folder}: exists and is not a run folder, so it is left alone; choose another out="
        )


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Hold a new, empty or earlier run folder for this run alone."""
    _check(folder)
    if not (folder / MARKER).exists():
        mark_run_folder(folder)
    with locked(folder / ".lock", 0, outwait_dead=True) as is_ours:
        if not is_ours:
            raise InputError(f"{folder}: another run is using this folder")
        remove_leftovers(folder)
        yield


def write_list(path: Path, text: str) -> None:
    """A file that exists only if it has something to list."""
    if text:
        write_text(path, text)
    else:
        path.unlink(missing_ok=True)


def write_run(
    folder: Path,
    config: dict[str, Any],
    references: Transcripts,
    hypotheses: Mapping[str, Transcripts],
    ctms: Mapping[str, str],
    best: System,
    results: Mapping[str, Any],
) -> None:
    """Replace an earlier run's outputs, which stay as they were until all the new are on disk.

    ``ctms`` are by their paths under ``hyp``. The earlier run's report is removed.
    """
    require_replaceable(folder / "model")
    new = folder / ".outputs.partial"
    try:
        with naming(folder):
            save_system(new / "model", best)
            for name, transcripts in references.items():
                write_transcripts(new / "ref" / f"{name}.txt", transcripts)
            for system, sets in hypotheses.items():
                for name, transcripts in sets.items():
                    write_transcripts(new / "hyp" / system / f"{name}.txt", transcripts)
            for name, text in ctms.items():
                write_text(new / "hyp" / name, text)
            write_text(new / "config.yaml", as_yaml(config))
            write_text(new / "results.json", json.dumps(results, indent=1) + "\n")
        for name in (PAGE, FINDINGS):
            (folder / name).unlink(missing_ok=True)
        for name in ("model", "ref", "hyp", "config.yaml", "results.json"):
            if (folder / name).is_dir():
                (folder / name).rename(new / f"earlier {name}")
            (new / name).replace(folder / name)
    finally:
        shutil.rmtree(new, ignore_errors=True)
