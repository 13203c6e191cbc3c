"""The CPU time of a process together with those that have worked for it.

A helper may be on another machine, so it leaves its time in a hidden file beside each shard.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass
class _Tally:
    of_helpers: float = 0.0
    handed_over: float = 0.0


_tally = _Tally()


def _of_ended_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def cpu_seconds() -> float:
    """Of all this process's threads, of the commands that it has run, and of its helpers."""
    return time.process_time() + _of_ended_children() + _tally.of_helpers


def take_over(seconds: float) -> None:
    """Count another process's time as this one's."""
    _tally.of_helpers += seconds


def hand_over() -> float:
    """What a helper has spent since it last reported, or since it started."""
    before, _tally.handed_over = _tally.handed_over, cpu_seconds()
    return _tally.handed_over - before


@contextmanager
def ending_helpers() -> Iterator[None]:
    """The children that end in this block have reported their time already."""
    before = _of_ended_children()
    try:
        yield
    finally:
        take_over(before - _of_ended_children())


def _receipt(shard: Path) -> Path:
    return shard.with_name(f".{shard.name}.seconds")


def leave_receipt(shard: Path) -> None:
    """A helper calls this before the shard appears, so whoever sees the shard finds it whole."""
    _receipt(shard).write_text(repr(hand_over()))


def collect_receipts(shards: Sequence[Path]) -> None:
    """Take over the time of the helpers that made any of these. A receipt counts once."""
    for receipt in map(_receipt, shards):
        with suppress(OSError, ValueError):
            text = receipt.read_text()
            receipt.unlink()
            take_over(float(text))
