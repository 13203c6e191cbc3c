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
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import (
    WIDTH,
    aligned,
    at,
    inlined,
    kernel,
    load,
    prefetch,
    splat,
    store,
    where_greater,
)
from asrstruct.kernels.cpu.scaled import add, from_log, normalise, to_log
from asrstruct.kernels.cpu.tiling import Dense, give_out, take_in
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
    if not len(pdfs) or not np.diff(offsets).all() or ((steps < 0) | (steps > 1)).any():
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
    """One thread's (cells, emitted, shares, spaced).

    ``cells`` is (mantissas or exponents, the unit's total or a further strand's row, extents).
    """
    rows = np.diff(program.states[program.strands] + program.strands).max()
    size = extents * WIDTH
    emitted = 2 * np.diff(program.states).max() * (extents + 2 * WIDTH)
    sizes = (4 * size, emitted, rows * size, 2 * size + WIDTH)
    spare = tuple(aligned(size, program.stays.dtype) for size in sizes)
    spare[-1].fill(0.0)
    return spare


@inlined
def _strand(program: Program, strand: int, extents: int) -> tuple[int, int, int]:
    """A strand's first state, its number of states, and the steps of each."""
    first = at(program.states, strand)
    states = at(program.states, strand + 1) - first
    steps = max(extents - states + 1, 0)
    return first, states, steps if at(program.loops, strand) else min(steps, 1)


@inlined
def _emit(value: Any, emitted: NDArray, place: int, span: int, frame: int) -> Any:
    """A scaled number times an emission, normalised at every 16th frame."""
    mantissa = value[0] * load(emitted, place)
    exponent = value[1] + load(emitted, place + span)
    return normalise(mantissa, exponent) if frame & 15 == 15 else (mantissa, exponent)


@inlined
def _sweep(
    spare: tuple[NDArray, ...], row: int, state: int, steps: int, kept: int, keep: bool, pair: bool
) -> None:
    """Replace the previous state's row by this one's, or with ``pair`` by the next one's.

    A share is that of the previous state.
    """
    cells, emitted, shares, _ = spare
    half, span = cells.size >> 1, (steps + 2 * WIDTH - 2) & -WIDTH
    one = two = splat(1.0, cells), splat(-np.inf, cells)
    for step in range(steps):
        here, place = step * WIDTH, 2 * state * span + step
        mantissa, exponent, share = add(
            one[0], one[1], load(cells, row + here), load(cells, half + row + here)
        )
        one = latest = _emit((mantissa, exponent), emitted, place, span, step + state)
        if keep:
            store(shares, kept + here, share)
        if pair:
            mantissa, exponent, share = add(two[0], two[1], one[0], one[1])
            two = latest = _emit(
                (mantissa, exponent), emitted, place + 2 * span, span, step + state + 1
            )
            if keep:
                store(shares, kept + (half >> 1) + here, share)
        store(cells, row + here, latest[0])
        store(cells, half + row + here, latest[1])


@inlined
def _forward(
    program: Program,
    unit: int,
    extents: int,
    spare: tuple[NDArray, ...],
    emissions: NDArray,
    frame: int,
    keep: bool,
) -> None:
    """Fill a tile's total. ``keep`` records a row of shares for each state and strand's exit.

    The first strand is swept where its ends belong in the total, and the others are added to it.
    """
    cells, emitted, shares, _ = spare
    half, size = cells.size >> 1, cells.size >> 2
    one, nothing = splat(1.0, cells), splat(-np.inf, cells)
    kept, lowest = 0, at(program.strands, unit)
    for strand in range(lowest, at(program.strands, unit + 1)):
        first, states, steps = _strand(program, strand, extents)
        ends, span = (states - 1) * WIDTH, (steps + 2 * WIDTH - 2) & -WIDTH
        row = ends if strand == lowest else size
        for state in range(states if steps else 0):
            source = frame + at(program.pdfs, first + state) * emissions.shape[2] + state
            stay = splat(at(program.stays, first + state), cells)
            prefetch(emissions, source + span + WIDTH)
            for step in range(0, span, WIDTH):
                mantissa, exponent = from_log(load(emissions, source + step) + stay)
                store(emitted, 2 * state * span + step, mantissa)
                store(emitted, (2 * state + 1) * span + step, exponent)
        value = from_log(splat(at(program.entries, strand), cells))
        for step in range(steps):
            value = _emit(value, emitted, step, span, step)
            store(cells, row + step * WIDTH, value[0])
            store(cells, half + row + step * WIDTH, value[1])
        for state in range(1, states - 1, 2):
            _sweep(spare, row, state, steps, kept + state * size, keep, np.bool_(True))
        if states % 2 == 0:
            _sweep(spare, row, states - 1, steps, kept + (states - 1) * size, keep, np.bool_(False))
        kept += states * size
        if strand == lowest:
            for gap in range(extents - steps):
                here = (gap if gap < states - 1 else gap + steps) * WIDTH
                store(cells, here, one)
                store(cells, half + here, nothing)
        else:
            for here in range(0, steps * WIDTH, WIDTH):
                mantissa, exponent, share = add(
                    load(cells, ends + here), load(cells, half + ends + here),
                    load(cells, row + here), load(cells, half + row + here),
                )  # fmt: skip
                store(cells, ends + here, mantissa)
                store(cells, half + ends + here, exponent)
                store(shares, kept + here, share)
        kept += size


@kernel
def likelihoods(
    program: Program,
    tiles: NDArray,
    spare: tuple[NDArray, ...],
    emissions: NDArray,
    out: NDArray,
    dense: Dense,
) -> None:
    cells = spare[0]
    for utterance, unit, start, extents, position, stride in tiles:
        frame = utterance * emissions.shape[1] * emissions.shape[2] + start
        _forward(program, unit, extents, spare, emissions, frame, np.bool_(False))
        for extent in range(extents):
            here = extent * WIDTH
            value = to_log(load(cells, here), load(cells, (cells.size >> 1) + here))
            store(out, position + extent * stride, value)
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
    cells, _, shares, _ = spare
    half, size, frames = cells.size >> 1, cells.size >> 2, emissions.shape[2]
    zero, one, nothing = splat(0.0, cells), splat(1.0, cells), splat(-np.inf, cells)
    for utterance, unit, start, extents, position, stride in tiles:
        frame = utterance * emissions.shape[1] * frames + start
        _forward(program, unit, extents, spare, emissions, frame, np.bool_(True))
        kept, lowest = 0, at(program.strands, unit)
        for strand in range(lowest, at(program.strands, unit + 1)):
            first, states, steps = _strand(program, strand, extents)
            ends = (states - 1) * WIDTH
            row = ends if strand == lowest else size
            for state in range(states):
                column = utterance * values.shape[1] + at(columns, first + state)
                source, mean = column * frames + start + state, zero
                for step in range(steps):
                    if state:
                        share = load(shares, kept + step * WIDTH)
                        added = load(values, source + step) + share * load(
                            cells, row + step * WIDTH
                        )
                        mean = (one - share) * mean + added
                    else:
                        mean = mean + load(values, source + step)
                    store(cells, row + step * WIDTH, mean)
                kept += size
            for here in range(0, steps * WIDTH if strand > lowest else 0, WIDTH):
                share, mean = load(shares, kept + here), load(cells, ends + here)
                store(cells, ends + here, (one - share) * mean + share * load(cells, row + here))
            kept += size
        for extent in range(extents):
            exponent, mean = load(cells, half + extent * WIDTH), load(cells, extent * WIDTH)
            store(out, position + extent * stride, where_greater(exponent, nothing, mean, zero))
        give_out(out, dense, utterance, unit, start, extents, 0.0)


@inlined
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
    dense: Dense,
) -> None:
    cells, _, shares, spaced = spare
    half, size, frames = cells.size >> 1, cells.size >> 2, emissions.shape[2]
    zero, one, nothing = splat(0.0, cells), splat(1.0, cells), splat(-np.inf, cells)
    for utterance, unit, start, extents, position, stride in tiles:
        frame = utterance * emissions.shape[1] * frames + start
        take_in(weights, dense, utterance, unit, start)
        _forward(program, unit, extents, spare, emissions, frame, np.bool_(True))
        for extent in range(extents):
            exponent = load(cells, half + extent * WIDTH)
            seed = where_greater(exponent, nothing, load(weights, position + extent * stride), zero)
            store(cells, extent * WIDTH, seed)
        lowest = at(program.strands, unit)
        for strand in range(at(program.strands, unit + 1) - 1, lowest - 1, -1):
            first, states, steps = _strand(program, strand, extents)
            kept = (first + states - at(program.states, lowest) + strand - lowest) * size
            ends = (states - 1) * WIDTH
            row = ends if strand == lowest else size
            for here in range(0, steps * WIDTH if strand > lowest else 0, WIDTH):
                share, amount = load(shares, kept + here), load(cells, ends + here)
                store(cells, row + here, share * amount)
                store(cells, ends + here, (one - share) * amount)
            for state in range(states - 1 if steps else -1, -1, -1):
                kept -= size
                column = utterance * out.shape[1] + at(columns, first + state)
                target = column * frames + start + state
                prefetch(out, target + steps + 2 * WIDTH)
                amount, stayed = zero, one
                for step in range(steps - 1, -1, -1):
                    amount = amount * stayed + load(cells, row + step * WIDTH)
                    store(spaced, (2 * step + 1) * WIDTH, amount)
                    if state:
                        share = load(shares, kept + step * WIDTH)
                        store(cells, row + step * WIDTH, amount * share)
                        stayed = one - share
                _add_by_frame(spaced, steps, out, target)
