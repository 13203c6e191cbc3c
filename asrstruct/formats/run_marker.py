"""``run.json``, which marks a run folder and gives the version of its layout."""

from __future__ import annotations

import json
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.formats.atomic import write_text

VERSION = 1
MARKER, _FORMAT = "run.json", "asrstruct-run"


def is_run_folder(folder: Path) -> bool:
    """A run folder of a version that this release cannot read is an ``InputError``."""
    try:
        marker = json.loads((folder / MARKER).read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        return False
    if not isinstance(marker, dict) or marker.get("format") != _FORMAT:
        return False
    if marker.get("version") != VERSION:
        raise InputError(
            f"{folder / MARKER}: format version {marker.get('version')}, but this release reads "
            f"up to {VERSION}; upgrade asrstruct"
        )
    return True


def mark_run_folder(folder: Path) -> None:
    write_text(folder / MARKER, json.dumps({"format": _FORMAT, "version": VERSION}) + "\n")
