"""Forward-backward over whole utterances, with a program for each utterance and direction.

The backward sweep is the forward sweep of the reversed HMM, so both include their own frame's
emission. The states of all the HMMs are numbered together, ``size`` in all. ``tables`` is float64
(direction, frames, size), and is written only within each utterance's length. The counts then need
no recursion, and are spread over many programs.
"""

from __future__ import annotations

import triton
import triton.language as tl

from asrstruct.kernels.cuda.arc_lists import log_sums
from asrstruct.kernels.cuda.launching import kernel
from asrstruct.kernels.cuda.logspace import INFINITY, accumulate, divisor_for, shift_for

STATES = tl.constexpr(256)
TERMS = tl.constexpr(4)
TIMES = tl.constexpr(16)
COLUMNS = tl.constexpr(32)


@triton.jit
def _total(row: tl.tensor, exits: tl.tensor, lowest: tl.tensor, stop: tl.tensor) -> tl.tensor:
    """The log-sum of ``row + exits`` over the states from ``lowest`` to before ``stop``."""
    peak = tl.full((STATES,), -INFINITY, tl.float64)
    total = tl.full((STATES,), 0.0, tl.float64)
    for first in range(lowest, stop, STATES):
        states = first + tl.arange(0, STATES)
        term = tl.load(row + states, mask=states < stop, other=-INFINITY)
        term += tl.load(exits + states, mask=states < stop, other=0.0)
        peak, total = accumulate(peak, total, term)
    shift = shift_for(tl.max(peak))
    return shift + tl.log(tl.sum(total * tl.exp(peak - shift)))


@kernel
def sweep_states(
    emissions: tl.tensor,
    lengths: tl.tensor,
    offsets: tl.tensor,
    pdfs: tl.tensor,
    tables: tl.tensor,
    totals: tl.tensor,
    frames: tl.int64,
    num_pdfs: tl.int64,
    size: tl.int64,
    entries: tl.tensor,
    bounds: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
) -> None:
    """Fill ``tables`` and ``totals``. ``entries`` has the initial weights and then the final ones.

    Likewise ``bounds`` lists the arcs into each state, and then those out of each.
    """
    program = tl.program_id(0).to(tl.int64)
    utterance, backward = program // 2, program % 2
    length = tl.load(lengths + utterance)
    lowest, stop = tl.load(offsets + utterance), tl.load(offsets + utterance + 1)
    table, step = tables + backward * frames * size, 1 - 2 * backward
    for done in range(length):
        time = backward * (length - 1) + step * done
        frame = emissions + (utterance * frames + time) * num_pdfs
        for first in range(lowest, stop, STATES):
            states = first + tl.arange(0, STATES)
            real, listed = states < stop, backward * size + states
            emitted = tl.load(frame + tl.load(pdfs + states, mask=real, other=0), mask=real)
            if done == 0:
                arriving = tl.load(entries + listed, mask=real, other=0.0)
            else:
                peak, excess = log_sums(
                    table + (time - step) * size, bounds, ends, weights, listed, real,
                    TERMS, emissions.dtype.element_ty, False,
                )  # fmt: skip
                arriving = peak + excess
            tl.store(table + time * size + states, arriving + emitted.to(tl.float64), mask=real)
        # The next frame loads what other threads stored for this one.
        tl.debug_barrier()
    if (backward == 0) & (length > 0):
        total = _total(table + (length - 1) * size, entries + size, lowest, stop)
        tl.store(totals + utterance, total)


@kernel
def state_counts(
    emissions: tl.tensor,
    lengths: tl.tensor,
    offsets: tl.tensor,
    pdfs: tl.tensor,
    tables: tl.tensor,
    totals: tl.tensor,
    frames: tl.int64,
    num_pdfs: tl.int64,
    size: tl.int64,
    occupancies: tl.tensor,
    width: tl.int64,
) -> None:
    """Fill ``occupancies`` (batch, frames, width), a program for each ``TIMES`` frames."""
    program, blocks = tl.program_id(0).to(tl.int64), (frames + TIMES - 1) // TIMES
    utterance = program // blocks
    times = program % blocks * TIMES + tl.arange(0, TIMES)[:, None]
    inside, rows = times < tl.load(lengths + utterance), utterance * frames + times
    lowest, stop = tl.load(offsets + utterance), tl.load(offsets + utterance + 1)
    total = divisor_for(tl.load(totals + utterance))
    for first in range(0, width, COLUMNS):
        columns = first + tl.arange(0, COLUMNS)[None, :]
        states = lowest + columns
        live = inside & (states < stop)
        state_pdfs = tl.load(pdfs + states, mask=states < stop, other=0)
        emitted = tl.load(emissions + rows * num_pdfs + state_pdfs, mask=live, other=0.0)
        before = tl.load(tables + times * size + states, mask=live, other=-INFINITY)
        after = tl.load(tables + (frames + times) * size + states, mask=live, other=-INFINITY)
        through = before - shift_for(emitted).to(tl.float64) + after
        counts = tl.where(live, tl.exp((through - total).to(emitted.dtype)), 0.0)
        wanted = (times < frames) & (columns < width)
        tl.store(occupancies + rows * width + columns, counts, mask=wanted)


@kernel
def arc_counts(
    tables: tl.tensor,
    lengths: tl.tensor,
    totals: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
    weights: tl.tensor,
    counts: tl.tensor,
    frames: tl.int64,
    size: tl.int64,
    num_arcs: tl.int64,
    DOUBLE: tl.constexpr,
) -> None:
    """Fill ``counts``, ``COLUMNS`` arcs a program. ``lengths`` and ``totals`` are by arc."""
    arcs = tl.program_id(0).to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS)
    real = arcs < num_arcs
    steps = tl.load(lengths + arcs, mask=real, other=0) - 1
    weight = tl.load(weights + arcs, mask=real, other=0.0)
    weight -= divisor_for(tl.load(totals + arcs, mask=real, other=0.0))
    befores = tables + tl.load(sources + arcs, mask=real, other=0)
    afters = tables + (frames + 1) * size + tl.load(targets + arcs, mask=real, other=0)
    sums = tl.full((TIMES, COLUMNS), 0.0, tl.float64)
    for first in range(0, tl.max(steps), TIMES):
        times = first + tl.arange(0, TIMES)[:, None].to(tl.int64)
        live = times < steps[None, :]
        through = tl.load(befores[None, :] + times * size, mask=live, other=-INFINITY)
        through += tl.load(afters[None, :] + times * size, mask=live, other=0.0)
        through += weight[None, :]
        if DOUBLE:
            sums += tl.exp(through)
        else:
            sums += tl.exp(through.to(tl.float32))
    tl.store(counts + arcs, tl.sum(sums, 0), mask=real)
