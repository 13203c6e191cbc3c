"""Forward-backward over a shared graph of units, with a program for each chunk and direction.

The sums are of probabilities. Each direction scales its own vector after every frame, so neither
waits for the other. A frame has two halves, each of which loads what other threads stored in the
half before it, and stores to arrays that it does not load. ``order`` lists the states by their
numbers of arcs, so that those of a block finish together.
"""

from __future__ import annotations

import triton
import triton.language as tl

from asrstruct.kernels.cuda.arc_lists import weighted_sums
from asrstruct.kernels.cuda.launching import kernel

BLOCK = tl.constexpr(1024)
STATES = tl.constexpr(256)
TERMS = tl.constexpr(8)


@triton.jit
def _emitted(frame: tl.tensor, pdfs: tl.tensor, states: tl.tensor, real: tl.tensor) -> tl.tensor:
    return tl.load(frame + tl.load(pdfs + states, mask=real, other=0), mask=real, other=0.0)


@kernel
def sweep_units(
    emitted: tl.tensor,
    lengths: tl.tensor,
    first_pdfs: tl.tensor,
    later_pdfs: tl.tensor,
    leaks: tl.tensor,
    order: tl.tensor,
    bounds: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
    vectors: tl.tensor,
    prefixes: tl.tensor,
    suffixes: tl.tensor,
    totals: tl.tensor,
    batch: tl.int64,
    num_pdfs: tl.int64,
    size: tl.int64,
) -> None:
    """Fill the log ``totals``, and within each chunk's length the two tables.

    ``prefixes`` (frames, batch, 2, size) has the paths that enter each state with a frame, and
    those that stay there. ``suffixes`` (frames, batch, size) has the paths onward from it. The
    first of a program's two ``vectors`` holds its start: the initial weights, or ones.
    """
    program = tl.program_id(0).to(tl.int64)
    chunk, backward = program // 2, program % 2
    length = tl.load(lengths + chunk)
    summed, scaled = vectors + 2 * program * size, vectors + (2 * program + 1) * size
    order += backward * size
    bounds += backward * size
    precision: tl.constexpr = emitted.dtype.element_ty
    mass, returning = tl.full((), 1.0, precision), tl.full((), 0.0, precision)
    total = tl.full((), 0.0, tl.float64)
    for done in range(length):
        row = (done + backward * (length - 1 - 2 * done)) * batch + chunk
        frame = emitted + row * num_pdfs
        for first in range(0, size, BLOCK):
            block = first + tl.arange(0, BLOCK)
            inside = block < size
            value = (tl.load(summed + block, mask=inside, other=0.0) + returning) / mass
            if backward == 0:
                value += tl.load(leaks + block, mask=inside, other=0.0)
            else:
                tl.store(suffixes + row * size + block, value, mask=inside)
                value *= _emitted(frame, first_pdfs, block, inside)
            tl.store(scaled + block, value, mask=inside)
        tl.debug_barrier()

        masses, returns = tl.full((STATES,), 0.0, precision), tl.full((STATES,), 0.0, precision)
        for first in range(0, size, STATES):
            places = first + tl.arange(0, STATES)
            real = places < size
            states = tl.load(order + places, mask=real, other=0)
            moved = weighted_sums(
                scaled, bounds, ends, weights, weights, states, real, TERMS, False
            )
            stayed = _emitted(frame, later_pdfs, states, real)
            if backward == 0:
                moved *= _emitted(frame, first_pdfs, states, real)
                stayed *= tl.load(scaled + states, mask=real, other=0.0)
                tl.store(prefixes + 2 * row * size + states, moved, mask=real)
                tl.store(prefixes + (2 * row + 1) * size + states, stayed, mask=real)
            else:
                stayed *= tl.load(suffixes + row * size + states, mask=real, other=0.0)
                returns += (moved + stayed) * tl.load(leaks + states, mask=real, other=0.0)
            tl.store(summed + states, moved + stayed, mask=real)
            masses += moved + stayed
        mass, returning = tl.sum(masses), tl.sum(returns)
        total += tl.log(mass).to(tl.float64)
        tl.debug_barrier()
    tl.store(totals + chunk, total, mask=backward == 0)
