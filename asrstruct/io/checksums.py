"""The checksums of a folder's files. They show accidental damage, and are no signature.

CRC-32 is used because it runs faster than a disk reads, so that every byte can be checked.
"""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.json_file import read_json

_BLOCK = 1 << 20
Checksum = Callable[[Path], int]


def file_checksum(path: Path, start: int = 0, end: int | None = None, before: int = 0) -> int:
    """That of the bytes from ``start`` to ``end``, going on from the checksum ``before``."""
    with path.open("rb", buffering=0) as file:
        left = (os.fstat(file.fileno()).st_size if end is None else end) - file.seek(start)
        while left > 0 and (block := file.read(min(left, _BLOCK))):
            before, left = zlib.crc32(block, before), left - len(block)
    return before


def json_checksum(value: object) -> int:
    """That of a JSON value, whatever the spacing and the encoding of its file."""
    return zlib.crc32(json.dumps(value).encode())


def _files(folder: Path, record: str) -> Iterator[Path]:
    """Without hidden files, and without the folders that have a record of their own."""
    for path in sorted(folder.iterdir()):
        if path.name == record or path.name.startswith("."):
            continue
        if not path.is_dir():
            yield path
        elif not (path / record).exists():
            yield from _files(path, record)


def write_checksums(record: Path, checksum: Checksum = file_checksum) -> None:
    """List the files beside and below ``record`` in it. It holds the list's checksum too."""
    folder = record.parent
    files = {p.relative_to(folder).as_posix(): checksum(p) for p in _files(folder, record.name)}
    record.write_text(json.dumps({"crc32": json_checksum(files), "files": files}))


def damaged_files(record: Path, checksum: Checksum = file_checksum) -> Iterator[tuple[Path, str]]:
    """Each file that is not as ``record`` lists it, and what is wrong with it.

    A folder without the record has none. Files that it does not list are passed over.
    """
    if not record.exists():
        return
    try:
        stored = read_json(record)
    except InputError:
        stored = {}
    files = stored.get("files")
    if not isinstance(files, dict) or stored.get("crc32") != json_checksum(files):
        yield record, "damaged: it does not match its own checksum"
        return
    for name, expected in files.items():
        path = record.parent / name
        try:
            if Path(name).is_absolute() or ".." in Path(name).parts or not path.is_file():
                yield path, f"missing, though {record.name} lists it"
            elif checksum(path) != expected:
                yield path, f"damaged: it does not match its checksum in {record.name}"
        except OSError as error:
            yield path, f"cannot be read: {error.strerror}"
