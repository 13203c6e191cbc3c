"""``run.json``, which marks a run folder and gives the version of its layout."""

from __future__ import annotations

import json
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.atomic import write_text
from asrstruct.io.json_file import read_json, require_version

VERSION = 1
MARKER, _FORMAT = "run.json", "asrstruct-run"


def is_run_folder(folder: Path) -> bool:
    """A run folder of a version that this release cannot read is an ``InputError``."""
    try:
        marker = read_json(folder / MARKER)
    except InputError:
        return False
    if marker.get("format") != _FORMAT:
        return False
    require_version(folder / MARKER, marker, VERSION)
    return True


def mark_run_folder(folder: Path) -> None:
    write_text(folder / MARKER, json.dumps({"format": _FORMAT, "version": VERSION}) + "\n")
