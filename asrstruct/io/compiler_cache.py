"""A place for compiled kernels where the install and the home folder are both read-only.

Numba refuses to import a cached kernel unless it can write its cache somewhere.
"""

from __future__ import annotations

import atexit
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_VARIABLE, _PREFIX = "NUMBA_CACHE_DIR", "asrstruct-kernels-"


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _usual_folders() -> Iterator[Path]:
    """Where Numba looks, in its order. A folder that we chose is checked anew, on each node."""
    if (chosen := os.environ.get(_VARIABLE)) and not Path(chosen).name.startswith(_PREFIX):
        yield Path(chosen)
    yield _PACKAGE / "kernels/cpu/__pycache__"
    home = os.path.expanduser("~")  # noqa: PTH111 - pathlib raises for a user with no home
    if sys.platform == "darwin":
        yield Path(home, "Library/Caches/numba")
    else:
        yield Path(os.environ.get("XDG_CACHE_HOME", f"{home}/.cache"), "numba")


def _is_private(folder: Path) -> bool:
    """Numba runs what its cache holds, so no one else may be able to write there."""
    status = folder.lstat()
    is_own = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    return is_own and not status.st_mode & 0o022


def _temporary_folder() -> Path | None:
    """The user's own, which later commands find again; or else one for this process."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"{_PREFIX}{os.getuid()}")
        with suppress(FileExistsError):
            folder.mkdir(mode=0o700)
        if not (_is_private(folder) and _is_writable(folder)):
            folder, owner = Path(tempfile.mkdtemp(prefix=_PREFIX)), os.getpid()
            atexit.register(lambda: shutil.rmtree(folder, True) if os.getpid() == owner else None)
        return folder
    return None


def find_room_for_kernels() -> None:
    """Call this before any kernel is imported. It changes nothing where Numba has a folder."""
    if any(map(_is_writable, _usual_folders())):
        return
    if (folder := _temporary_folder()) is None:
        from numba.core.dispatcher import Dispatcher

        Dispatcher.enable_caching = lambda _: None  # type: ignore[method-assign, assignment]
        return
    os.environ[_VARIABLE] = str(folder)
    os.environ.setdefault("TRITON_CACHE_DIR", str(folder / "triton"))
    if "numba" in sys.modules:
        sys.modules["numba"].config.CACHE_DIR = str(folder)
