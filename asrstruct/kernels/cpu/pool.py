"""Threads for ``nogil`` kernels. Numba's OpenMP layer is avoided: it does not survive a fork."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="asrstruct")


def run_split(work: Callable[[int, int], object], costs: NDArray) -> None:
    """Call ``work(first, last)`` on ranges of items of about equal cost, one for each thread."""
    threads = min(torch.get_num_threads(), len(costs))
    if threads <= 1:
        work(0, len(costs))
        return
    centres = np.cumsum(costs) - costs / 2
    cuts = np.searchsorted(centres, costs.sum() * np.arange(1, threads) / threads).tolist()
    bounds = [0, *cuts, len(costs)]
    pool = _pool(os.getpid(), torch.get_num_threads())
    others = [pool.submit(work, bounds[i], bounds[i + 1]) for i in range(1, threads)]
    work(bounds[0], bounds[1])
    for job in others:
        job.result()


@contextmanager
def without_subnormals() -> Iterator[None]:
    """Posteriors fade through the subnormal numbers, on which some processors are very slow."""
    flushing = sys.float_info.min / 2 == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushing)
