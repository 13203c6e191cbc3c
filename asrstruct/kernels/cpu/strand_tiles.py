"""The forward algorithm on tiles, for units made of strands: left-to-right runs with no skips.

This is ``segment_tiles`` for the commonest HMMs, with the same three kernels. Every path through
a strand takes each forward arc once, so those arcs become one weight on entry, and self-loops
join the emissions. What is left for each state and frame is one sum and one product, which are
done on ``scaled`` numbers. A strand is swept one state at a time, in place: step ``j`` of state
``s`` is extent ``j + s``, which leaves out all that cannot be reached or cannot finish.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import (
    WIDTH,
    aligned,
    at,
    kernel,
    load,
    splat,
    store,
    where_greater,
)
from asrstruct.kernels.cpu.scaled import add, from_log, normalise, to_log
from asrstruct.kernels.structures import Topology

# A self-loop is taken back out on entry, which for a very unlikely one would cost precision.
_LEAST_STAY = -30.0


class Program(NamedTuple):
    """HMMs as the kernels read them.

    Unit ``v`` has strands ``strands[v]:strands[v + 1]``, and strand ``k`` has states
    ``states[k]:states[k + 1]``. In a strand, either all states have self-loops or none has.
    """

    strands: NDArray
    states: NDArray
    loops: NDArray
    entries: NDArray
    pdfs: NDArray
    stays: NDArray


def compile_hmms(hmms: Topology, dtype: np.dtype) -> Program | None:
    """The HMMs as strands, or None if they have any other shape."""
    offsets, pdfs, initial, final, sources, targets, weights = (x.detach().numpy() for x in hmms)
    steps = targets - sources
    arcs = np.full((2, len(pdfs)), -np.inf)
    if not len(pdfs) or ((steps < 0) | (steps > 1)).any():
        return None
    arcs[steps, targets] = weights
    stays, moves = arcs
    opens, loops = moves == -np.inf, stays > -np.inf
    if (
        (arcs > -np.inf).sum() != len(weights)
        or (opens != (initial > -np.inf)).any()
        or (np.roll(opens, -1) != (final > -np.inf)).any()
        or (loops != np.roll(loops, 1))[~opens].any()
        or (np.abs(stays[loops]) > -_LEAST_STAY).any()
    ):
        return None
    stays = np.where(loops, stays, 0.0)
    once = np.where(opens, initial, moves) + np.where(final > -np.inf, final, 0.0) - stays
    firsts = np.flatnonzero(opens)
    return Program(
        np.searchsorted(firsts, offsets),
        np.append(firsts, len(pdfs)),
        loops[firsts].astype(np.int64),
        np.add.reduceat(once, firsts).astype(dtype),
        np.ascontiguousarray(pdfs),
        stays.astype(dtype),
    )


def scratch(program: Program, extents: int) -> tuple[NDArray, ...]:
    """One thread's (row, total, emitted, shares, spaced). The first three are ``scaled``."""
    rows = np.diff(program.states[program.strands] + program.strands).max()
    size = extents * WIDTH
    sizes = (2 * size, 2 * size, 2 * (extents + 2 * WIDTH), rows * size, 2 * size + WIDTH)
    spare = tuple(aligned(size, program.stays.dtype) for size in sizes)
    spare[-1].fill(0.0)
    return spare


@njit(inline="always")
def _strand(program: Program, strand: int, extents: int) -> tuple[int, int, int]:
    """A strand's first state, its number of states, and the steps of each."""
    first = at(program.states, strand)
    states = at(program.states, strand + 1) - first
    steps = max(extents - states + 1, 0)
    return first, states, steps if at(program.loops, strand) else min(steps, 1)


@njit(inline="always")
def _sweep(
    spare: tuple[NDArray, ...], entry: Any, state: int, steps: int, kept: int, keep: bool
) -> None:
    """Replace the previous state's row by this one's. A share is that of the previous state."""
    row, _, emitted, shares, _ = spare
    half, emitted_half = row.size // 2, emitted.size // 2
    mantissa, exponent = entry
    share = splat(1.0, row)
    for step in range(steps):
        here = step * WIDTH
        if state:
            mantissa, exponent, share = add(
                mantissa, exponent, load(row, here), load(row, half + here)
            )
        mantissa = mantissa * load(emitted, step)
        exponent = exponent + load(emitted, emitted_half + step)
        if (step + state) & 15 == 15:
            mantissa, exponent = normalise(mantissa, exponent)
        store(row, here, mantissa)
        store(row, half + here, exponent)
        if keep:
            store(shares, kept + here, share)
            share = splat(0.0, row)


@kernel
def _forward(
    program: Program,
    unit: int,
    extents: int,
    spare: tuple[NDArray, ...],
    emissions: NDArray,
    frame: int,
    keep: bool,
) -> None:
    """Fill a tile's total. ``keep`` records a row of shares for each state and strand's exit."""
    row, total, emitted, shares, _ = spare
    half, one, nothing = row.size // 2, splat(1.0, row), splat(-np.inf, row)
    for here in range(0, extents * WIDTH, WIDTH):
        store(total, here, one)
        store(total, half + here, nothing)
    kept = 0
    for strand in range(at(program.strands, unit), at(program.strands, unit + 1)):
        first, states, steps = _strand(program, strand, extents)
        entry = from_log(splat(at(program.entries, strand), row))
        for state in range(states if steps else 0):
            source = frame + at(program.pdfs, first + state) * emissions.shape[2] + state
            stay = splat(at(program.stays, first + state), row)
            for step in range(0, steps + WIDTH - 1, WIDTH):
                mantissa, exponent = from_log(load(emissions, source + step) + stay)
                store(emitted, step, mantissa)
                store(emitted, emitted.size // 2 + step, exponent)
            if keep:
                _sweep(spare, entry, state, steps, kept + state * half, True)
            else:
                _sweep(spare, entry, state, steps, 0, False)
            entry = one, nothing
        kept += states * half
        for here in range(0, steps * WIDTH, WIDTH):
            end = here + (states - 1) * WIDTH
            mantissa, exponent, share = load(row, here), load(row, half + here), one
            if strand > at(program.strands, unit):
                mantissa, exponent, share = add(
                    load(total, end), load(total, half + end), mantissa, exponent
                )
            store(total, end, mantissa)
            store(total, half + end, exponent)
            if keep:
                store(shares, kept + here, share)
        kept += half


@kernel
def likelihoods(
    program: Program, tiles: NDArray, spare: tuple[NDArray, ...], emissions: NDArray, out: NDArray
) -> None:
    total = spare[1]
    for utterance, unit, start, extents, position, stride in tiles:
        frame = utterance * emissions.shape[1] * emissions.shape[2] + start
        _forward(program, unit, extents, spare, emissions, frame, np.bool_(False))
        for extent in range(extents):
            value = to_log(
                load(total, extent * WIDTH), load(total, total.size // 2 + extent * WIDTH)
            )
            store(out, position + extent * stride, value)


@kernel
def state_sums(
    program: Program,
    tiles: NDArray,
    spare: tuple[NDArray, ...],
    emissions: NDArray,
    values: NDArray,
    columns: NDArray,
    out: NDArray,
) -> None:
    row, total, _, shares, _ = spare
    half, frames = row.size // 2, emissions.shape[2]
    zero, one, nothing = splat(0.0, row), splat(1.0, row), splat(-np.inf, row)
    for utterance, unit, start, extents, position, stride in tiles:
        frame = utterance * emissions.shape[1] * frames + start
        _forward(program, unit, extents, spare, emissions, frame, np.bool_(True))
        for extent in range(extents):
            store(total, extent * WIDTH, zero)
        kept = 0
        for strand in range(at(program.strands, unit), at(program.strands, unit + 1)):
            first, states, steps = _strand(program, strand, extents)
            for state in range(states):
                column = utterance * values.shape[1] + at(columns, first + state)
                source, mean = column * frames + start + state, zero
                for step in range(steps):
                    share, added = load(shares, kept + step * WIDTH), load(values, source + step)
                    if state:
                        added = added + share * load(row, step * WIDTH)
                    mean = (one - share) * mean + added
                    store(row, step * WIDTH, mean)
                kept += half
            for here in range(0, steps * WIDTH, WIDTH):
                end, share = here + (states - 1) * WIDTH, load(shares, kept + here)
                store(total, end, (one - share) * load(total, end) + share * load(row, here))
            kept += half
        for extent in range(extents):
            exponent, mean = load(total, half + extent * WIDTH), load(total, extent * WIDTH)
            store(out, position + extent * stride, where_greater(exponent, nothing, mean, zero))


@njit(inline="always")
def _add_by_frame(spaced: NDArray, steps: int, out: NDArray, target: int) -> None:
    """Add lane l of each step to frame ``l + step``. Zeros between steps let a load shift one."""
    carried = splat(0.0, out)
    for block in range(0, steps + WIDTH, WIDTH):
        total, carried = carried, splat(0.0, out)
        for step in range(block, min(block + WIDTH, steps)):
            shifted = (2 * step + 1) * WIDTH - (step - block)
            total, carried = total + load(spaced, shifted), carried + load(spaced, shifted + WIDTH)
        store(out, target + block, load(out, target + block) + total)


@kernel
def occupancies(
    program: Program,
    tiles: NDArray,
    spare: tuple[NDArray, ...],
    emissions: NDArray,
    columns: NDArray,
    out: NDArray,
    weights: NDArray,
) -> None:
    row, total, _, shares, spaced = spare
    half, frames = row.size // 2, emissions.shape[2]
    zero, one, nothing = splat(0.0, row), splat(1.0, row), splat(-np.inf, row)
    for utterance, unit, start, extents, position, stride in tiles:
        frame = utterance * emissions.shape[1] * frames + start
        _forward(program, unit, extents, spare, emissions, frame, np.bool_(True))
        for extent in range(extents):
            exponent = load(total, half + extent * WIDTH)
            seed = where_greater(exponent, nothing, load(weights, position + extent * stride), zero)
            store(total, extent * WIDTH, seed)
        lowest = at(program.strands, unit)
        for strand in range(at(program.strands, unit + 1) - 1, lowest - 1, -1):
            first, states, steps = _strand(program, strand, extents)
            kept = (first + states - at(program.states, lowest) + strand - lowest) * half
            for here in range(0, steps * WIDTH, WIDTH):
                end, share = here + (states - 1) * WIDTH, load(shares, kept + here)
                store(row, here, share * load(total, end))
                store(total, end, (one - share) * load(total, end))
            for state in range(states - 1 if steps else -1, -1, -1):
                kept -= half
                amount, stayed = zero, zero
                for step in range(steps - 1, -1, -1):
                    share = load(shares, kept + step * WIDTH)
                    amount, stayed = amount * stayed + load(row, step * WIDTH), one - share
                    store(row, step * WIDTH, amount * share)
                    store(spaced, (2 * step + 1) * WIDTH, amount)
                column = utterance * out.shape[1] + at(columns, first + state)
                _add_by_frame(spaced, steps, out, column * frames + start + state)
