"""The forward algorithm and its gradient on tiles: one unit's states by ``LANES`` starts.

Tiles are numbered (utterance, block of starts, unit). Tile ``i`` runs ``extents[i]`` steps, and its
score for a lane and an extent is at ``places[i] + lane * lane_stride + extent * extent_stride``.
Emissions are (batch, pdfs, frames), so that neighbouring lanes read neighbouring addresses.

Arcs are listed as in ``arc_lists``, with the states at their ends counted within the unit.
"""

from __future__ import annotations

import triton
import triton.language as tl

from asrstruct.kernels.cuda.arc_lists import arcs_of
from asrstruct.kernels.cuda.launching import kernel
from asrstruct.kernels.cuda.logspace import INFINITY, accumulate, divisor_for, shift_for

# ``tl.gather`` becomes warp shuffles, as many as the square of the number of rows. Triton has
# it from version 3.3; before that, every tile goes through memory.
SHUFFLED_STATES = tl.constexpr(64 if hasattr(tl, "gather") else 0)


@triton.jit
def _take(values: tl.tensor, rows: tl.tensor, exchange: tl.tensor) -> tl.tensor:
    """``values[rows[s], lane]``. Large tiles go through ``exchange`` (programs, states, lanes)."""
    STATES: tl.constexpr = values.shape[0]
    LANES: tl.constexpr = values.shape[1]
    if STATES <= SHUFFLED_STATES:
        taken = values.gather(tl.broadcast_to(rows, (STATES, LANES)), 0)
    else:
        slot = exchange + tl.program_id(0).to(tl.int64) * (STATES * LANES)
        lanes = tl.arange(0, LANES)[None, :]
        tl.store(slot + tl.arange(0, STATES)[:, None] * LANES + lanes, values)
        tl.debug_barrier()
        taken = tl.load(slot + rows * LANES + lanes)
        tl.debug_barrier()
    return taken


@triton.jit
def _locate(
    tile: tl.tensor,
    offsets: tl.tensor,
    lengths: tl.tensor,
    blocks: tl.tensor,
    units: tl.tensor,
    STATES: tl.constexpr,
    LANES: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """A tile's utterance, first start, frames from there on, states and mask of real states."""
    unit = tile % units
    utterance = tile // units // blocks
    start = tile // units % blocks * LANES
    states = tl.load(offsets + unit) + tl.arange(0, STATES)[:, None]
    real = states < tl.load(offsets + unit + 1)
    return utterance, start, tl.load(lengths + utterance) - start, states, real


@triton.jit
def _arc(
    ends: tl.tensor, weights: tl.tensor, arcs: tl.tensor, present: tl.tensor
) -> tuple[tl.tensor, ...]:
    """One arc of each state: the row at its other end, and its weight."""
    rows = tl.load(ends + arcs, mask=present, other=0)
    return rows, tl.load(weights + arcs, mask=present, other=-INFINITY)


@triton.jit
def _advance(
    forward: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    most: tl.tensor,
    exchange: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """Take the state scores ``forward`` (states, lanes) along every arc.

    The new scores are ``peak + log(total)``. Held apart, the two give the arcs shares that add up
    to one even where a huge peak would round the logarithm away.
    """
    rows, weight = _arc(sources, weights, first, count > 0)
    peak = _take(forward, rows, exchange) + weight
    total = tl.full(forward.shape, 1.0, forward.dtype)
    for arc in range(1, most):
        rows, weight = _arc(sources, weights, first + arc, count > arc)
        peak, total = accumulate(peak, total, _take(forward, rows, exchange) + weight)
    return peak, total


@triton.jit
def _advance_means(
    means: tl.tensor,
    forward: tl.tensor,
    peak: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    most: tl.tensor,
    exchange: tl.tensor,
) -> tl.tensor:
    """Average ``means`` over the arcs into each state, of which the best has the score ``peak``."""
    total = tl.full(means.shape, 0.0, means.dtype)
    weighted = tl.full(means.shape, 0.0, means.dtype)
    for arc in range(most):
        rows, weight = _arc(sources, weights, first + arc, count > arc)
        share = tl.exp(_take(forward, rows, exchange) + weight - divisor_for(peak))
        total += share
        weighted += share * _take(means, rows, exchange)
    return tl.where(total == 0.0, 0.0, weighted / total)


@triton.jit
def _exits(leaving: tl.tensor) -> tuple[tl.tensor, ...]:
    """The terms (states, lanes) of each lane's score, scaled; their sum; and the log scale."""
    shift = shift_for(tl.max(leaving, 0))[None, :]
    terms = tl.exp(leaving - shift)
    return terms, tl.sum(terms, 0)[None, :], shift


@kernel
def likelihoods(
    emissions: tl.tensor,
    lengths: tl.tensor,
    offsets: tl.tensor,
    pdfs: tl.tensor,
    initial: tl.tensor,
    final: tl.tensor,
    bounds: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    extents: tl.tensor,
    places: tl.tensor,
    lane_stride: tl.int64,
    extent_stride: tl.int64,
    blocks: tl.int64,
    units: tl.int64,
    num_pdfs: tl.int64,
    frames: tl.int64,
    exchange: tl.tensor,
    scores: tl.tensor,
    values: tl.tensor,
    columns: tl.tensor,
    width: tl.int64,
    SUMS: tl.constexpr,
    STATES: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """One tile a program. Writes only segments within their utterance: fill ``scores`` first.

    With ``SUMS`` it writes the expected sums of ``values`` (batch, width, frames) instead, of
    which state ``s`` reads ``columns[s]``.
    """
    tile = tl.program_id(0).to(tl.int64)
    utterance, start, left, states, real = _locate(
        tile, offsets, lengths, blocks, units, STATES, LANES
    )
    lanes = tl.arange(0, LANES)[None, :].to(tl.int64)
    state_pdfs = tl.load(pdfs + states, mask=real, other=0)
    emitted = emissions + (utterance * num_pdfs + state_pdfs) * frames + start + lanes
    state_columns = tl.load(columns + states, mask=real, other=0)
    summed = values + (utterance * width + state_columns) * frames + start + lanes
    results = scores + tl.load(places + tile) + lanes * lane_stride
    leave = tl.load(final + states, mask=real, other=-INFINITY)
    first, count, most = arcs_of(bounds, states, real)

    enter = tl.load(initial + states, mask=real, other=-INFINITY)
    arriving = tl.broadcast_to(enter, (STATES, LANES))
    means = tl.full((STATES, LANES), 0.0, enter.dtype)
    for extent in range(tl.minimum(tl.load(extents + tile), left)):
        inside = lanes + extent < left
        forward = arriving + tl.load(emitted + extent, mask=real & inside, other=-INFINITY)
        terms, total, shift = _exits(forward + leave)
        peak, mass = _advance(forward, sources, weights, first, count, most, exchange)
        arriving = peak + tl.log(mass)
        if SUMS:
            means += tl.load(summed + extent, mask=real & inside, other=0.0)
            result = tl.where(total == 0.0, 0.0, tl.sum(terms * means, 0)[None, :] / total)
            means = _advance_means(
                means, forward, peak, sources, weights, first, count, most, exchange
            )
        else:
            result = shift + tl.log(total)
        tl.store(results + extent * extent_stride, result, mask=inside)


@kernel
def occupancies(
    emissions: tl.tensor,
    lengths: tl.tensor,
    offsets: tl.tensor,
    pdfs: tl.tensor,
    initial: tl.tensor,
    final: tl.tensor,
    bounds: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    extents: tl.tensor,
    places: tl.tensor,
    lane_stride: tl.int64,
    extent_stride: tl.int64,
    blocks: tl.int64,
    units: tl.int64,
    num_pdfs: tl.int64,
    frames: tl.int64,
    exchange: tl.tensor,
    onward_bounds: tl.tensor,
    targets: tl.tensor,
    onward_weights: tl.tensor,
    seeds: tl.tensor,
    gradient: tl.tensor,
    columns: tl.tensor,
    width: tl.int64,
    scratch: tl.tensor,
    tiles: tl.int64,
    longest: tl.int64,
    STATES: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Add the gradient of ``sum(seeds * scores)`` to ``gradient`` (batch, width, frames).

    State ``s`` adds to ``columns[s]``. A program takes tile after tile. It recomputes the forward
    pass into its own part of ``scratch`` (programs, longest, 2, STATES, LANES), then walks back.
    """
    program = tl.program_id(0).to(tl.int64)
    lanes = tl.arange(0, LANES)[None, :].to(tl.int64)
    cells = tl.arange(0, STATES)[:, None] * LANES + lanes
    peaks = scratch + program * longest * (2 * STATES * LANES) + cells
    totals = peaks + STATES * LANES
    for tile in range(program, tiles, tl.num_programs(0)):
        utterance, start, left, states, real = _locate(
            tile, offsets, lengths, blocks, units, STATES, LANES
        )
        state_pdfs = tl.load(pdfs + states, mask=real, other=0)
        emitted = (utterance * num_pdfs + state_pdfs) * frames + start + lanes
        steps = tl.minimum(tl.load(extents + tile), left)

        first, count, most = arcs_of(bounds, states, real)
        enter = tl.load(initial + states, mask=real, other=-INFINITY)
        peak = tl.broadcast_to(enter, (STATES, LANES))
        mass = tl.full((STATES, LANES), 1.0, enter.dtype)
        for extent in range(steps):
            tl.store(peaks + extent * (2 * STATES * LANES), peak)
            tl.store(totals + extent * (2 * STATES * LANES), mass)
            arriving = peak + tl.log(mass)
            live = real & (lanes + extent < left)
            forward = arriving + tl.load(emissions + emitted + extent, mask=live, other=-INFINITY)
            peak, mass = _advance(forward, sources, weights, first, count, most, exchange)
        # The thread that loads a cell need not be the one that stored it.
        tl.debug_barrier()

        first, count, most = arcs_of(onward_bounds, states, real)
        leave = tl.load(final + states, mask=real, other=-INFINITY)
        state_columns = tl.load(columns + states, mask=real, other=0)
        added = gradient + (utterance * width + state_columns) * frames + start + lanes
        tile_seeds = seeds + tl.load(places + tile) + lanes * lane_stride
        later_rates = tl.full((STATES, LANES), 0.0, enter.dtype)
        later_peaks = tl.full((STATES, LANES), INFINITY, enter.dtype)
        for done in range(steps):
            step = steps - 1 - done
            inside = lanes + step < left
            step_peak = tl.load(peaks + step * (2 * STATES * LANES))
            step_mass = tl.load(totals + step * (2 * STATES * LANES))
            arrived = step_peak + tl.log(step_mass)
            reached = arrived + tl.load(
                emissions + emitted + step, mask=real & inside, other=-INFINITY
            )
            terms, total, _ = _exits(reached + leave)
            seed = tl.load(tile_seeds + step * extent_stride, mask=inside, other=0.0)
            counts = terms * tl.where(total == 0.0, 0.0, seed / total)
            for arc in range(most):
                rows, weight = _arc(targets, onward_weights, first + arc, count > arc)
                share = tl.exp(reached + weight - _take(later_peaks, rows, exchange))
                counts += share * _take(later_rates, rows, exchange)
            wanted = real & inside & (counts != 0.0)
            tl.atomic_add(added + step, counts, mask=wanted, sem="relaxed")
            later_rates = counts / step_mass
            later_peaks = divisor_for(step_peak)
        # The next tile overwrites the scratch.
        tl.debug_barrier()
