"""Files that several processes make between them, with no one process in charge.

Each takes the next file that is neither made nor locked. A shard that a killed or hung process
holds falls to the caller. A lock only saves work: if two make one shard, it is still whole.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from asrstruct.cluster.cpu_time import leave_receipt
from asrstruct.cluster.task_files import unpack
from asrstruct.io.atomic import atomic_file
from asrstruct.io.locks import locked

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

    def make(
        self, number: int, wait: float | None = None, wanted: Callable[[], bool] = lambda: True
    ) -> bool:
        """Whether this process made the file.

        A locked one is left to its holder, or with ``wait`` is made anyway after so many seconds.
        """
        file = self.files[number]
        if file.exists() or not wanted():
            return False
        lock = file.with_name(f".{file.name}.lock")
        with locked(lock, wait or 0) as is_ours:
            if not is_ours and wait is None:
                return False
            if makes_it := wanted() and not file.exists():
                self._write(number)
        lock.unlink(missing_ok=True)
        return makes_it

    def _write(self, number: int) -> None:
        _logger.debug("shard %s", file := self.files[number])
        try:
            with using_threads(self.threads), atomic_file(file) as partial:
                self.write(number, partial)
                if self.lent:
                    leave_receipt(file)
        except FileNotFoundError:
            if not file.exists():  # or else another process has made it, and cleared up
                raise


def run_shards(task_file: Path) -> int:
    """Make what no other process has claimed of a task file's ``Shards``, and give their number."""
    try:
        shards: Shards = replace(unpack(task_file), lent=True)
        return sum(shards.make(n, None, task_file.exists) for n in range(len(shards.files)))
    except Exception:
        if task_file.exists():
            raise
        return 0  # The work was finished meanwhile, and its folder moved.
