"""The forward algorithm on tiles, which ``tiling`` describes, for HMMs of any topology.

It works in the log domain. A unit's exit is treated as one more state, with an arc from each
final state.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import (
    WIDTH,
    aligned,
    at,
    kernel,
    load,
    log_add,
    splat,
    store,
    where_greater,
)
from asrstruct.kernels.cpu.tiling import Dense, give_out, take_in
from asrstruct.kernels.structures import Topology


class Program(NamedTuple):
    """HMMs as the kernels read them.

    The arcs into state ``s`` of unit ``v`` are ``arcs[s + v]:arcs[s + v + 1]``, with ``s`` counted
    over all units; the unit's exit comes after its states. ``sources`` are offsets into a row of
    the unit's states.
    """

    offsets: NDArray
    pdfs: NDArray
    initial: NDArray
    arcs: NDArray
    sources: NDArray
    weights: NDArray


def compile_hmms(hmms: Topology, dtype: np.dtype) -> Program:
    offsets = hmms.offsets.numpy()
    owners = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    exits = np.flatnonzero(hmms.final.numpy() > -np.inf)
    sources = np.concatenate([hmms.sources.numpy(), exits])
    slots = np.concatenate([hmms.targets.numpy(), offsets[owners[exits] + 1]]) + owners[sources]
    order = np.argsort(slots, kind="stable")
    return Program(
        offsets,
        hmms.pdfs.contiguous().numpy(),
        hmms.initial.numpy().astype(dtype),
        np.searchsorted(slots[order], np.arange(len(owners) + len(offsets))),
        ((sources - offsets[owners[sources]]) * WIDTH)[order],
        torch.cat([hmms.weights, hmms.final[exits]]).numpy().astype(dtype)[order],
    )


def scratch(program: Program, extents: int) -> tuple[NDArray, ...]:
    """One thread's (rows, second rows, seeds, shares)."""
    states = np.diff(program.offsets).max()
    arcs = np.diff(program.arcs[program.offsets + np.arange(len(program.offsets))]).max()
    sizes = (2 * states, 2 * states, extents, arcs * extents)
    return tuple(aligned(size * WIDTH, program.weights.dtype) for size in sizes)


@njit(inline="always")
def _along(program: Program, arc: int, row: NDArray, base: int) -> Any:
    return load(row, base + at(program.sources, arc)) + splat(at(program.weights, arc), row)


@njit(inline="always")
def _gather(
    program: Program, slot: int, row: NDArray, base: int, shares: NDArray, kept: int, keep: bool
) -> Any:
    """Sum over the arcs into a state; ``keep`` records each arc's share of the sum so far."""
    first, last = at(program.arcs, slot), at(program.arcs, slot + 1)
    if first == last:
        return splat(-np.inf, row)
    total = _along(program, first, row, base)
    # Nearly every state has two arcs, and setting up the loop would cost as much as its body.
    if last == first + 2:
        total, share = log_add(total, _along(program, first + 1, row, base))
        if keep:
            store(shares, kept + (first + 1) * WIDTH, share)
        return total
    for arc in range(first + 1, last):
        total, share = log_add(total, _along(program, arc, row, base))
        if keep:
            store(shares, kept + arc * WIDTH, share)
    return total


@njit(inline="always")
def _advance(
    program: Program,
    unit: int,
    emissions: NDArray,
    frame: int,
    extent: int,
    rows: NDArray,
    shares: NDArray,
    kept: int,
    keep: bool,
) -> Any:
    """Take a tile one frame on, and return its segments' log-likelihoods."""
    first, last = at(program.offsets, unit), at(program.offsets, unit + 1)
    now = (extent & 1) * (rows.size // 2)
    before = rows.size // 2 - now
    for state in range(first, last):
        if extent == 0:
            total = splat(at(program.initial, state), rows)
        else:
            total = _gather(program, state + unit, rows, before, shares, kept, keep)
        emitted = load(emissions, frame + at(program.pdfs, state) * emissions.shape[2])
        store(rows, now + (state - first) * WIDTH, total + emitted)
    return _gather(program, last + unit, rows, now, shares, kept, keep)


@njit(inline="always")
def _average(
    program: Program, slot: int, row: NDArray, base: int, shares: NDArray, kept: int
) -> Any:
    """The mean of ``row`` over the arcs into a state, under their recorded shares."""
    first, last = at(program.arcs, slot), at(program.arcs, slot + 1)
    if first == last:
        return splat(0.0, row)
    mean = load(row, base + at(program.sources, first))
    for arc in range(first + 1, last):
        other = load(row, base + at(program.sources, arc))
        mean = mean + load(shares, kept + arc * WIDTH) * (other - mean)
    return mean


@njit(inline="always")
def _spread(
    program: Program, slot: int, amount: Any, row: NDArray, base: int, shares: NDArray, kept: int
) -> None:
    """Add ``amount`` to the sources of the arcs into a state, under their recorded shares."""
    first, last = at(program.arcs, slot), at(program.arcs, slot + 1)
    for arc in range(last - 1, first - 1, -1):
        part = amount if arc == first else amount * load(shares, kept + arc * WIDTH)
        amount = amount - part
        source = base + at(program.sources, arc)
        store(row, source, load(row, source) + part)


@kernel
def likelihoods(
    program: Program,
    tiles: NDArray,
    spare: tuple[NDArray, ...],
    emissions: NDArray,
    out: NDArray,
    dense: Dense,
) -> None:
    """Write the log-likelihood of each segment of each tile."""
    rows = spare[0]
    for utterance, unit, start, extents, position, stride in tiles:
        frame = utterance * emissions.shape[1] * emissions.shape[2] + start
        for extent in range(extents):
            total = _advance(program, unit, emissions, frame + extent, extent, rows, rows, 0, False)
            store(out, position + extent * stride, total)
        give_out(out, dense, utterance, unit, start, extents, -np.inf)


@kernel
def state_sums(
    program: Program,
    tiles: NDArray,
    spare: tuple[NDArray, ...],
    emissions: NDArray,
    values: NDArray,
    columns: NDArray,
    out: NDArray,
    dense: Dense,
) -> None:
    """Write each segment's expected sum of ``values`` (batch, columns, padded frames)."""
    rows, means, _, shares = spare
    zero, frames = splat(0.0, rows), emissions.shape[2]
    for utterance, unit, start, extents, position, stride in tiles:
        first, last = at(program.offsets, unit), at(program.offsets, unit + 1)
        kept = -at(program.arcs, first + unit) * WIDTH
        for extent in range(extents):
            frame = utterance * emissions.shape[1] * frames + start + extent
            total = _advance(program, unit, emissions, frame, extent, rows, shares, kept, True)
            now = (extent & 1) * (rows.size // 2)
            before = rows.size // 2 - now
            for state in range(first, last):
                row = (utterance * values.shape[1] + at(columns, state)) * frames
                mean = load(values, row + start + extent)
                if extent:
                    mean = mean + _average(program, state + unit, means, before, shares, kept)
                store(means, now + (state - first) * WIDTH, mean)
            mean = _average(program, last + unit, means, now, shares, kept)
            mean = where_greater(total, splat(-np.inf, rows), mean, zero)
            store(out, position + extent * stride, mean)
        give_out(out, dense, utterance, unit, start, extents, 0.0)


@kernel
def occupancies(
    program: Program,
    tiles: NDArray,
    spare: tuple[NDArray, ...],
    emissions: NDArray,
    columns: NDArray,
    out: NDArray,
    weights: NDArray,
    dense: Dense,
) -> None:
    """Add each segment's state posteriors, times its weight, to ``out``: the backward pass.

    ``out`` is (batch, columns, padded frames), and state ``s`` adds to ``columns[s]``. Each tile
    is recomputed, so only one tile's shares are ever held.
    """
    rows, _, seeds, shares = spare
    zero, frames = splat(0.0, rows), emissions.shape[2]
    for utterance, unit, start, extents, position, stride in tiles:
        first, last = at(program.offsets, unit), at(program.offsets, unit + 1)
        kept = -at(program.arcs, first + unit) * WIDTH
        step = at(program.arcs, last + unit + 1) * WIDTH + kept
        take_in(weights, dense, utterance, unit, start)
        for extent in range(extents):
            frame = utterance * emissions.shape[1] * frames + start + extent
            total = _advance(
                program, unit, emissions, frame, extent, rows, shares, kept + extent * step, True
            )
            seed = load(weights, position + extent * stride)
            store(seeds, extent * WIDTH, where_greater(total, splat(-np.inf, rows), seed, zero))

        for index in range(0, rows.size, WIDTH):
            store(rows, index, zero)
        for extent in range(extents - 1, -1, -1):
            now = (extent & 1) * (rows.size // 2)
            before = rows.size // 2 - now
            here = kept + extent * step
            _spread(program, last + unit, load(seeds, extent * WIDTH), rows, now, shares, here)
            for state in range(first, last):
                amount = load(rows, now + (state - first) * WIDTH)
                store(rows, now + (state - first) * WIDTH, zero)
                frame = (utterance * out.shape[1] + at(columns, state)) * frames + start + extent
                store(out, frame, load(out, frame) + amount)
                if extent:
                    _spread(program, state + unit, amount, rows, before, shares, here)
