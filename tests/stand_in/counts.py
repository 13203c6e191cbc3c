"""What the host asks of the device. These are counts, and say nothing of a GPU's times."""

import contextlib
import re
import sys
from collections import Counter, defaultdict
from unittest import mock

KINDS = ("launches", "synchronisations", "bytes to device", "bytes to host")
_open = []
_unfinished_copies = []


class Counts(Counter):
    """By kind. ``waits`` has the lines that synchronised, to show where a count comes from."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.waits = Counter()


def _line():
    frame = sys._getframe()
    while frame and "/asrstruct/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return frame and f"{frame.f_code.co_filename.rpartition('/asrstruct/')[2]}:{frame.f_lineno}"


def count(kind, amount=1):
    if _open:
        _open[-1][kind] += amount


def finish_later(copy):
    """``copy()`` runs when the host waits for it."""
    _unfinished_copies.append(copy)


def queued_so_far():
    return [*_unfinished_copies]


def synchronise(copies=None):
    """The host waits for the device to finish ``copies``, or else all its work."""
    if _open:
        _open[-1]["synchronisations"] += 1
        _open[-1].waits[_line()] += 1
    for copy in queued_so_far() if copies is None else copies:
        if copy in _unfinished_copies:
            _unfinished_copies.remove(copy)
            copy()


@contextlib.contextmanager
def counting():
    """Yield the counts of the block, less those of any such block inside it."""
    _open.append(counts := Counts())
    try:
        yield counts
    finally:
        _open.pop()


@contextlib.contextmanager
def counting_steps():
    """Yield, by the name of each stage of a run, the counts of each of its steps or shards."""
    from lightning.pytorch.loops.training_epoch_loop import _TrainingEpochLoop as Loop

    from asrstruct.cluster.cache import Stages
    from asrstruct.training.loop import Steps

    stages, labels = defaultdict(list), []
    real_run, real_advance, real_fill = Steps.run, Loop.advance, Stages.fill

    def counted(label, function, *arguments):
        with counting() as counts:
            found = function(*arguments)
        stages[re.sub(r",? (epoch|round|pass) \d+| \d+ of \d+", "", label)].append(counts)
        return found

    def run(module, label, *arguments):
        labels.append(f"{label}: training")
        return real_run(module, label, *arguments)

    def advance(loop, batches):
        return counted(labels[-1], real_advance, loop, batches)

    def fill(own, label, files, compute, *rest, **options):
        real_fill(own, label, files, lambda n: counted(label, compute, n), *rest, **options)

    with (
        mock.patch.object(Steps, "run", run),
        mock.patch.object(Loop, "advance", advance),
        mock.patch.object(Stages, "fill", fill),
    ):
        yield stages
