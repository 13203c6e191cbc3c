"""Each CPU kernel's distance from the machine's limit: loops of exp and log and nothing else."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import torch
from benchmark_cases import count_segments, inputs_of_crf, inputs_of_scores, our_total
from benchmark_harness import Bench, Measurement, Row, Shape, Skipped, case, with_gradients
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import WIDTH, exp, load, log, log_add, store
from asrstruct.kernels.cpu.pool import run_split
from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Dag
from asrstruct.segmental import segment_scores
from asrstruct.semiring import LogSemiring, matmul

# Small enough to stay in the first-level cache.
_VALUES, _ROUNDS = 2048, 4000


@njit(nogil=True)
def _exps(values: NDArray, out: NDArray) -> None:
    for _ in range(_ROUNDS):
        for index in range(0, _VALUES, WIDTH):
            store(out, index, exp(load(values, index)))


@njit(nogil=True)
def _logs(values: NDArray, out: NDArray) -> None:
    for _ in range(_ROUNDS):
        for index in range(0, _VALUES, WIDTH):
            store(out, index, log(load(values, index)))


@njit(nogil=True)
def _log_additions(values: NDArray, out: NDArray) -> None:
    for _ in range(_ROUNDS):
        for index in range(0, _VALUES, WIDTH):
            store(out, index, log_add(load(values, index), load(values, index + WIDTH))[0])


# The loop, the dtype, and the sign of the arguments.
_LOOPS: dict[str, tuple[Callable[[NDArray, NDArray], None], type, int]] = {
    "exp": (_exps, np.float32, -1),
    "log": (_logs, np.float32, 1),
    "log-addition": (_log_additions, np.float32, -1),
    "float64 exp": (_exps, np.float64, -1),
    "float64 log": (_logs, np.float64, 1),
}


@cache
def _limit(bench: Bench, operation: str) -> float:
    """Evaluations per second on all threads, of the function that the kernels use."""
    loop, dtype, sign = _LOOPS[operation]
    values = sign * np.linspace(1, 9, _VALUES + WIDTH, dtype=dtype)
    threads = torch.get_num_threads()

    def work() -> None:
        run_split(lambda first, last: loop(values, np.empty_like(values)), np.ones(threads))

    return threads * _VALUES * _ROUNDS / bench.measure(work).seconds


def _rate(bench: Bench, name: str, measured: Measurement, counts: dict[str, int]) -> Row:
    least = sum(count / _limit(bench, operation) for operation, count in counts.items())
    rates = [
        f"{count / measured.seconds / 1e6:,.0f} M {operation}/s "
        f"(alone {_limit(bench, operation) / 1e6:,.0f} M)"
        for operation, count in counts.items()
    ]
    return measured.row(name, f"{' and '.join(rates)}: {least / measured.seconds:.0%} of the limit")


def _layered_graph(levels: int, width: int) -> Dag:
    """One start, then ``levels`` of ``width`` nodes, each fully joined to the next."""
    level, target, source = torch.unravel_index(
        torch.arange((levels - 1) * width**2), (levels - 1, width, width)
    )
    opening = torch.arange(1, width + 1)
    sources = torch.cat([0 * opening, 1 + level * width + source])
    targets = torch.cat([opening, 1 + (level + 1) * width + target])
    bounds = torch.cat([torch.tensor([0]), width + torch.arange(levels) * width**2])
    return Dag(sources, targets, bounds, bounds[:1], targets[-1:], levels * width + 1)


@case("words", "phones")
def rates(bench: Bench, shape: Shape) -> Iterator[Row]:
    """Each CPU kernel's exp and log evaluations per second, against loops of nothing else.

    Only useful evaluations count: none for idle lanes, for padding or for states out of reach.
    """
    if bench.device.type != "cpu":
        raise Skipped("the loops that set the limit are for the CPU")
    batch, frames, durations, units, states = shape

    emissions, hmms = inputs_of_scores(bench, shape)
    measured = bench.measure(lambda: segment_scores(emissions.detach(), hmms, None, durations))
    extents = range(1, min(durations, frames))
    merges = sum((frames - extent) * (min(extent, states) - 1) for extent in extents)
    counts = {"log-addition": batch * units * merges}
    yield _rate(bench, "segment_scores, forward", measured, counts)

    # In the log domain, each pass takes an exp for each segment, and the forward one adds an exp
    # and two logs for a unit. The kernel gets by with the forward pass's exps.
    inputs = inputs_of_crf(bench, shape)
    nodes = batch * frames * units
    segments = count_segments(shape)
    measured = bench.measure(lambda: our_total(*inputs).detach())
    counts = {"exp": segments + nodes, "log": 2 * nodes}
    yield _rate(bench, "log_partition, forward", measured, counts)
    measured = bench.measure(with_gradients(our_total, inputs))
    counts = {"exp": 2 * segments + nodes, "log": 2 * nodes}
    yield _rate(bench, "log_partition, forward and backward", measured, counts)

    left, right = torch.randn(2, batch, 256, 256)
    measured = bench.measure(lambda: matmul(left, right, LogSemiring()))
    counts = {"exp": batch * 256**3, "log": batch * 256**2}
    yield _rate(bench, f"matmul, {batch} of 256 by 256, forward", measured, counts)

    dag = _layered_graph(frames, units)
    weights = torch.randn(len(dag.sources))
    measured = bench.measure(lambda: body("dag", weights).total(weights, dag, False))
    counts = {"float64 exp": len(weights) - frames * units, "float64 log": (frames - 1) * units}
    yield _rate(bench, f"graph total, {len(weights):,} arcs, forward", measured, counts)
