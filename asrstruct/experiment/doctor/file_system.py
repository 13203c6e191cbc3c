"""Checks of the file system that a run's folder is on, or will be on. They leave nothing behind."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from asrstruct.experiment.doctor.verdicts import Caution, Failure
from asrstruct.io.atomic import atomic_folder, write_text

_MOUNTS = Path("/proc/mounts")
_LOCAL_LOCKS = {"localflock", "nolock", "local_lock=all", "local_lock=flock"}
_GIB, _MEBIBYTES, _FILES = 2**30, 32, 100
_LEAST_BYTES, _AMPLE_BYTES, _LEAST_FILES = _GIB // 4, 10 * _GIB, 1000


def _nearest(folder: Path) -> Path:
    """The folder, or that in which a run would make it."""
    folder = folder.absolute()
    return next(path for path in (folder, *folder.parents) if os.path.lexists(path))


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix=".doctor-", dir=_nearest(folder)) as name:
        yield Path(name)


def _mount(folder: Path) -> tuple[str, list[str]]:
    """The kind of file system and its options, where the system lists them."""
    rows = [line.split() for line in _MOUNTS.read_text().splitlines()] if _MOUNTS.exists() else []
    place = _nearest(folder).resolve()
    above = [row for row in rows if place.is_relative_to(row[1].replace(r"\040", " "))]
    if not above:
        return "an unknown file system", []
    _, _, kind, options, *_ = max(reversed(above), key=lambda row: len(row[1]))
    return kind, options.split(",")


def writing(folder: Path) -> str:
    try:
        with _scratch(folder) as scratch:
            (scratch / "file").write_text("text")
    except OSError as error:
        raise Failure(f"cannot write in {_nearest(folder)}: {error.strerror}") from None
    return f"{_nearest(folder)} is writable, on {_mount(folder)[0]}"


def space(folder: Path) -> str:
    free = shutil.disk_usage(_nearest(folder)).free
    text = f"{free / _GIB:,.1f} GiB free"
    if hasattr(os, "statvfs"):
        counts = os.statvfs(_nearest(folder))
        if counts.f_files and counts.f_favail < _LEAST_FILES:
            raise Failure(f"there is room for only {counts.f_favail} more files")
    if free < _LEAST_BYTES:
        raise Failure(f"only {text}; make room, or choose another folder")
    if free < _AMPLE_BYTES:
        raise Caution(f"only {text}, which a large corpus will fill")
    return f"{text}, before any quota"


def renaming(folder: Path) -> str:
    """A rename that is really a copy over the old file would change what its reader sees."""
    with _scratch(folder) as scratch:
        path = scratch / "stage" / "file"
        for text in ("first", "older"):
            with atomic_folder(path.parent) as partial:
                (partial / path.name).write_text(text)
        with path.open() as reader:
            write_text(path, "newer")
            seen = (reader.read(), path.read_text())
    if seen != ("older", "newer"):
        raise Failure("a rename does not replace a file whole, so a kill could corrupt a run")
    return "files and folders are replaced whole"


def locking(folder: Path) -> str:
    from asrstruct.io.locks import locked

    with _scratch(folder) as scratch:
        with locked(scratch / "a.lock", 0) as first, locked(scratch / "a.lock", 0) as second:
            leased = any(scratch.glob("*.lease"))
        with locked(scratch / "a.lock", 0) as later:
            if not first or not later:
                raise Failure("a free lock cannot be taken, so a run would wait for ever")
    if second:
        raise Failure("a lock can be taken twice, so two jobs could write the same files")
    if leased:
        raise Caution("no flock here, so a job that resumes waits for a dead one's lease to end")
    if local := _LOCAL_LOCKS.intersection(_mount(folder)[1]):
        cause = f"the mount has {min(local)}, so flock holds only within a node"
        raise Caution(f"{cause}; do not start two jobs in one run folder")
    return "flock admits one holder"


def speed(folder: Path) -> str:
    data = os.urandom(2**20)
    with _scratch(folder) as scratch:
        start = time.perf_counter()
        with (scratch / "large").open("wb") as file:
            file.writelines([data] * _MEBIBYTES)
            file.flush()
            os.fsync(file.fileno())
        middle = time.perf_counter()
        for number in range(_FILES):
            write_text(scratch / str(number), "text")
        end = time.perf_counter()
        if (scratch / "large").read_bytes() != data * _MEBIBYTES:
            raise Failure("a file does not read back as it was written")
    rate, each = _MEBIBYTES / (middle - start), 1000 * (end - middle) / _FILES
    return f"writes {rate:,.0f} MiB/s, and a small file in {each:.2f} ms"
