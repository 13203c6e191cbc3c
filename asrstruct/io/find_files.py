"""Finding a corpus's files, in any letter case, and saying what is there when they are not."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

_LISTED = 12


def user_path(value: str | Path) -> Path:
    """A path from the configuration, made absolute, with ``~`` expanded."""
    # Path.expanduser raises on an unknown user; here that is just a path that does not exist.
    return Path(os.path.expanduser(str(value))).absolute()  # noqa: PTH111


def optional_path(value: str | Path | None) -> Path | None:
    """As ``user_path``, for a setting that may be unset."""
    return None if value is None else user_path(value)


def entries(folder: Path) -> list[Path]:
    """A folder's visible entries in order of name; none if it cannot be listed."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError:
        return []


def find(folder: Path, *names: str) -> Path | None:
    """The path ``folder/names[0]/names[1]/...``, with each name matched in any letter case."""
    for name in names:
        matches = [path for path in entries(folder) if path.name.casefold() == name.casefold()]
        if not matches:
            return None
        folder = folder / name if folder / name in matches else matches[0]
    return folder


def files_under(folder: Path) -> Iterator[Path]:
    """Every visible file below a folder. Links are followed, and each folder is visited once."""
    seen: set[Path] = set()
    pending = [folder]
    while pending:
        current = pending.pop()
        if current.resolve() not in seen:
            seen.add(current.resolve())
            try:
                with os.scandir(current) as listing:
                    names = sorted((e.name, e.is_dir()) for e in listing if e.name[0] != ".")
            except OSError:
                continue
            pending += [current / name for name, is_folder in names if is_folder]
            yield from (current / name for name, is_folder in names if not is_folder)


def not_found(folder: Path, expected: str) -> str:
    """The problem that ``folder`` lacks what was ``expected``, with what it holds instead."""
    try:
        names = [path.name + "/" * path.is_dir() for path in entries(folder)]
        if not folder.exists():
            found = "no such folder"
        elif not folder.is_dir():
            found = "a file, not a folder"
        elif not os.access(folder, os.R_OK | os.X_OK):
            found = "a folder that may not be read"
        elif len(names) > _LISTED:
            found = f"{', '.join(names[:_LISTED])} and {len(names) - _LISTED} more"
        else:
            found = ", ".join(names) or "an empty folder"
    except OSError as error:
        found = f"nothing ({error.strerror})"
    return f"{folder}: looked for {expected}; found {found}"
