"""The CPU time that each stage took to build, which is stored with it."""

from __future__ import annotations

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from asrstruct.cluster.cpu_time import cpu_seconds
from asrstruct.io.atomic import write_text

RECORD = ".cpu_seconds.json"
_SAVING_SECONDS = 10.0  # what a kill may lose of a stage's time

Times = dict[str, tuple[str, float]]
"""By the name of each stage's folder: the entry that it counts under, and its seconds."""


def _read(folder: Path) -> tuple[float | None, Times]:
    """A stage's own seconds, and the stages that it used. A lost record costs only these."""
    try:
        stored = json.loads((folder / RECORD).read_text())
        used = {key: (str(entry), float(cpu)) for key, (entry, cpu) in stored["used"].items()}
        return float(stored["seconds"]), used
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None, {}


@dataclass
class _Stopwatch:
    """``state`` is the seconds so far, and the clock's reading if it has run since then."""

    folder: Path
    state: tuple[float, float | None]
    used: Times

    @property
    def seconds(self) -> float:
        spent, since = self.state
        return spent + (0.0 if since is None else cpu_seconds() - since)

    def start(self) -> None:
        self.state = self.seconds, cpu_seconds()

    def stop(self) -> None:
        self.state = self.seconds, None

    def save(self) -> None:
        with suppress(OSError):  # The stage's own files report a full disk.
            record = {"seconds": self.seconds, "used": self.used.copy()}
            write_text(self.folder / RECORD, json.dumps(record))

    def save_until(self, finished: threading.Event) -> None:
        while not finished.wait(_SAVING_SECONDS):
            self.save()


class StageTimes:
    """The stages that a run has used. Each counts once, under the entry of its first use.

    A stage's record also names the stages that it used, which a run that finds it never asks for.
    """

    def __init__(self) -> None:
        self._times: Times = {}
        self._watches: list[_Stopwatch] = []
        self._entries: list[str] = []

    @contextmanager
    def counted_as(self, entry: str) -> Iterator[None]:
        """The stages that are used in this block count under one entry."""
        self._entries.append(entry)
        try:
            yield
        finally:
            self._entries.pop()

    def entry(self, name: str) -> str:
        """What a stage of this name would now count under."""
        return self._entries[-1] if self._entries else name

    @contextmanager
    def building(self, folder: Path) -> Iterator[None]:
        """Add this block's time to the record in ``folder``, and not to an enclosing block's."""
        spent, used = _read(folder)
        outer, watch = self._watches[-1:], _Stopwatch(folder, (spent or 0.0, None), used)
        finished = threading.Event()
        saver = threading.Thread(target=watch.save_until, args=(finished,), daemon=True)
        for one in outer:
            one.stop()
        self._watches.append(watch)
        watch.start()
        saver.start()
        try:
            yield
        finally:
            self._watches.pop().stop()
            finished.set()
            saver.join()
            watch.save()
            for one in outer:
                one.start()

    def count(self, folder: Path, entry: str) -> None:
        """Note the use of a finished stage."""
        seconds, used = _read(folder)
        if seconds is not None:
            used[folder.name] = entry, seconds
        for key, time in used.items():
            self._times.setdefault(key, time)
            for watch in self._watches:
                watch.used[key] = self._times[key]

    def by_entry(self) -> dict[str, float]:
        """In order of name, so that a cached run gives the same text."""
        totals: dict[str, float] = {}
        for entry, seconds in sorted(self._times.values()):
            totals[entry] = totals.get(entry, 0.0) + seconds
        return {entry: round(seconds, 3) for entry, seconds in totals.items()}
