"""Taking a batch in ever smaller pieces until the device has the memory for one."""

from __future__ import annotations

import gc
import logging
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

import torch

_logger = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_SIGNS = ("out of memory", "_STATUS_ALLOC_FAILED", "_DEVICE_ALLOCATION_FAILED")


def is_out_of_memory(error: BaseException) -> bool:
    """cuBLAS, cuDNN and Triton report it in their own words."""
    is_said = isinstance(error, RuntimeError) and any(sign in str(error) for sign in _SIGNS)
    return is_said or isinstance(error, torch.OutOfMemoryError | MemoryError)


@cache
def _say_once(pieces: int) -> None:
    _logger.warning("A batch does not fit the device's memory, so it is taken in %d pieces", pieces)


def halving(attempt: Callable[[int], _Result], rows: int, pieces: int = 1) -> _Result:
    """``attempt(pieces)``, with twice the pieces each time that it runs out of memory.

    An attempt that fails must leave nothing changed. There are at most as many pieces as ``rows``.
    """
    while True:
        try:
            return attempt(pieces)
        except (RuntimeError, MemoryError) as error:
            if pieces >= rows or not is_out_of_memory(error):
                raise
        gc.collect()  # Here the traceback, which holds the attempt's tensors, is gone.
        _say_once(pieces := min(2 * pieces, rows))


def in_pieces(compute: Callable[[slice], _Result], rows: int) -> list[_Result]:
    """``compute`` of all the rows or, if that does not fit, of every second one, and so on."""
    return halving(lambda count: [compute(slice(k, None, count)) for k in range(count)], rows)


def interleaved(pieces: Sequence[Sequence[_Result]]) -> list[_Result]:
    """From the results of ``in_pieces``, with one for each row, those in the batch's order."""
    rows = range(sum(map(len, pieces)))
    return [pieces[row % len(pieces)][row // len(pieces)] for row in rows]
