"""Files that several processes make between them, with no one process in charge.

Each takes the next file that is neither made nor locked. A lock dies with its process, so a
shard that a killed process held falls to another. Where a file system's locks do not reach
across machines, work is repeated, but a file is still whole or absent.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from asrstruct.cluster.cpu_time import leave_receipt
from asrstruct.cluster.task_files import unpack
from asrstruct.io.atomic import atomic_file

_logger = logging.getLogger(__name__)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@dataclass(frozen=True)
class Shards:
    """``write(number, path)`` makes one of the ``files``.

    Rounding follows the number of ``threads``, so every process uses the same. Those that
    are ``lent`` to a helper get a receipt for its time.
    """

    files: Sequence[Path]
    write: Callable[[int, Path], object]
    threads: int
    lent: bool = False

    def make(self, number: int, wait: bool, wanted: Callable[[], bool] = lambda: True) -> bool:
        """Whether this process made the file. With ``wait``, it exists afterwards."""
        file = self.files[number]
        if file.exists() or not wanted():
            return False
        lock = file.with_name(f".{file.name}.lock")
        try:
            with FileLock(lock, timeout=-1 if wait else 0):
                if makes_it := wanted() and not file.exists():
                    _logger.debug("shard %s", file)
                    with using_threads(self.threads), atomic_file(file) as partial:
                        self.write(number, partial)
                        if self.lent:
                            leave_receipt(file)
        except Timeout:
            return False
        lock.unlink(missing_ok=True)
        return makes_it


def run_shards(task_file: Path) -> int:
    """Make what no other process has claimed of a task file's ``Shards``, and give their number."""
    try:
        shards: Shards = replace(unpack(task_file), lent=True)
        return sum(shards.make(n, False, task_file.exists) for n in range(len(shards.files)))
    except Exception:
        if task_file.exists():
            raise
        return 0  # The work was finished meanwhile, and its folder moved.
