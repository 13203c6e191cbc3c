"""A bar for work on utterances, which also moves within a long one."""

from __future__ import annotations

import sys
import time

from rich.console import Console
from rich.progress import Progress

from asrstruct.audio.reader import AudioReader, AudioSource

_QUIET_SECONDS = 2.0


class SpeechProgress:
    """It appears on a terminal only, once the work has lasted a while, and is erased at the end.

    What is printed to the terminal meanwhile goes above it.
    """

    def __init__(self, utterances: int, label: str = "transcribing") -> None:
        console, self._is_wanted = Console(stderr=True, soft_wrap=True), sys.stderr.isatty()
        self._bar = Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty())
        self._task = self._bar.add_task(label, total=utterances)
        self._started, self._done, self._seconds = time.monotonic(), 0, 0.0

    def __enter__(self) -> SpeechProgress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def _show(self, share: float) -> None:
        self._bar.update(self._task, completed=self._done + min(share, 1.0))
        if self._is_wanted and time.monotonic() >= self._started + _QUIET_SECONDS:
            self._bar.start()

    def reach(self, source: AudioSource, seconds: float) -> None:
        """The present utterance, of ``source``, is done up to this time."""
        if self._is_wanted and seconds:
            if not self._seconds:
                blocks = AudioReader().blocks(source)
                end = source.end or sum(len(block) / rate for block, rate in blocks)
                self._seconds = end - source.start
            self._show(seconds / self._seconds)

    def advance(self) -> None:
        self._done, self._seconds = self._done + 1, 0.0
        self._show(0.0)
