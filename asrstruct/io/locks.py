"""Locks between processes, which may be on several machines. None outlives its holder for long.

Where the file system refuses ``flock``, a lock is a lease: a file that its holder keeps touching,
and that another process takes over once it has gone untouched for ``LEASE_SECONDS``.
"""

from __future__ import annotations

import errno
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

LEASE_SECONDS = 60.0
# As from Lustre without its flock option, NFS without a lock daemon, and Cray's DVS.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)


def _acquired(path: Path, seconds: float, outwait_dead: bool) -> BaseFileLock:
    def timeout(seconds: float) -> float:
        return -1 if seconds == math.inf else seconds

    lock: BaseFileLock = FileLock(path, fallback_to_soft=False)
    try:
        lock.acquire(timeout(seconds))
        return lock
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    lock = SoftFileLease(path.with_suffix(".lease"), lease_duration=LEASE_SECONDS)
    seconds += 1.5 * LEASE_SECONDS * outwait_dead
    lock.acquire(timeout(seconds), poll_interval=LEASE_SECONDS / 100)
    return lock


@contextmanager
def locked(path: Path, seconds: float = math.inf, outwait_dead: bool = False) -> Iterator[bool]:
    """Whether the lock came free within so many ``seconds``; if so, it is held in the block.

    With ``outwait_dead``, the wait is also long enough for a dead holder's lease to run out.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock = _acquired(path, seconds, outwait_dead)
    except Timeout:
        lock = None
    try:
        yield lock is not None
    finally:
        if lock is not None:
            lock.release()
