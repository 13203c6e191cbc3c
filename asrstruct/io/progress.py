"""Progress on stderr: a bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import Progress

_logger = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 30
_shown = ContextVar("shown", default=False)


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of ``total`` steps. Only the outermost is shown."""
    if _shown.get() or not _logger.isEnabledFor(logging.INFO):
        yield lambda: None
        return
    token = _shown.set(True)
    started = reported = time.monotonic()
    done = 0
    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=total)
    on_terminal = sys.stderr.isatty()

    def advance() -> None:
        nonlocal done, reported
        done += 1
        bar.advance(task)
        if not on_terminal and time.monotonic() > reported + _SECONDS_BETWEEN_LINES:
            reported = time.monotonic()
            _logger.info("%s: %d%%", label, 100 * done // total)

    if on_terminal:
        bar.start()
    try:
        yield advance
    finally:
        _shown.reset(token)
        if on_terminal:
            bar.stop()
    if (seconds := time.monotonic() - started) >= 1:
        _logger.info("%s: done in %.0f s", label, seconds)
