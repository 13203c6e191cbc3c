"""Child processes that end as soon as their parent does, however it ends."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from multiprocessing.connection import Connection, wait

SPAWN = multiprocessing.get_context("spawn")


def hold(lifeline: Connection) -> None:
    """In the child: exit once the parent's end of the pipe closes. Ctrl-C is left to the parent."""

    def watch() -> None:
        wait([lifeline])
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
