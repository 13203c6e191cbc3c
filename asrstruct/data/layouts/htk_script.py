"""HTK's script files: a file on each line, or a part of one as ``name=path[first,last]``."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path, PurePath

from asrstruct.errors import InputError
from asrstruct.io.path_lookup import LONGEST_PATH, is_recording, locate
from asrstruct.io.text import read_lines

_RANGE = re.compile(r"\[\s*(\d{1,12})\s*,\s*(\d{1,12})\s*\]$")


@dataclass(frozen=True)
class ScriptEntry:
    """Labels are looked up by ``name``, or else by the stem of ``path``.

    ``span`` is the first frame, or sample of audio, and the last, counted from 0.
    """

    path: str
    origin: str
    name: str = ""
    span: tuple[int, int] | None = None


def read_htk_script(path: Path, problems: list[str]) -> list[ScriptEntry]:
    """Paths may hold spaces. A line of several files is refused, since it may be one of HCopy's."""
    entries = []
    for number, line in read_lines(path):
        try:
            entries += [] if line[0] == "#" else [_entry(line, f"{path}:{number}", path.parent)]
        except InputError as error:
            problems += error.problems
    paths = locate([entry.path for entry in entries], path.parent)
    return [replace(entry, path=found) for entry, found in zip(entries, paths, strict=True)]


def _entry(line: str, origin: str, folder: Path) -> ScriptEntry:
    if len(line) > LONGEST_PATH:
        raise InputError(f"{origin}: a path may have at most {LONGEST_PATH} characters")
    if line[0] == line[-1] == '"' and line.count('"') == 2:
        line = line[1:-1]
    span = None
    if line.endswith("]"):
        if not (found := _RANGE.search(line[-60:])) or int(found[1]) > int(found[2]):
            raise InputError(f"{origin}: expected a range such as [0,99]; found '{line[-60:]}'")
        line, span = line[: -len(found[0])], (int(found[1]), int(found[2]))
    name, _, file = (part.strip() for part in line.partition("="))
    if not file or os.path.lexists(folder / line):
        name, file = "", line.strip()
    if any(is_recording(part.strip('"')) for part in file.split()[:-1]):
        raise InputError(f"{origin}: names several files; list one on each line")
    if name:
        name = PurePath(name.replace("\\", "/")).stem
    return ScriptEntry(file, origin, name, span)
