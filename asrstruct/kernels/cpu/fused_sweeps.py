"""Forward-backward over segmentations, with each segment's HMM recursion run where it is needed.

A graph's columns lie in the lanes, so no segment's score is ever stored. Numbers are the pairs of
``scaled``, and live in ``work``, an array of mantissas with its array of exponents. Only the
weights of the prefixes are kept for every frame; the other tables are rings over a few frames.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import WIDTH, at, kernel, load, splat, store, where_greater
from asrstruct.kernels.cpu.scaled import add, from_log, normalise, power_of_two


class Units(NamedTuple):
    """All HMMs on one set of states and arcs, with a weight of -inf for what a unit lacks.

    ``weights`` (rows, units) holds the states' initial, final and self-loop weights, and then
    those of the other arcs. Those into state s are ``into[s]:into[s + 1]``, and those out of it
    are ``leaving[out_of[s]:out_of[s + 1]]``. ``exits`` marks the states that some unit can end in.
    ``states`` is their number, or None for one, which compiles to loops of their own.
    """

    pdfs: NDArray
    weights: NDArray
    sources: NDArray
    targets: NDArray
    into: NDArray
    leaving: NDArray
    out_of: NDArray
    exits: NDArray
    states: int | None


class Layout(NamedTuple):
    """Sizes, and where each table starts in ``work``. A row has ``width`` columns."""

    width: int
    durations: int
    ring: int
    weights: int
    links: int
    emitted: int
    window: int
    onward: int
    entries: int
    suffixes: int
    spare: int
    prefixes: int


@kernel
def _number(states: int | None) -> int:
    return 1 if states is None else states


@kernel
def _span(bounds: NDArray, state: int, states: int) -> range:
    return range(at(bounds, state), at(bounds, state + 1)) if states > 1 else range(0, 0)


@kernel
def _get(work: Any, index: int) -> Any:
    return load(work[0], index), load(work[1], index)


@kernel
def _put(work: Any, index: int, value: Any) -> None:
    store(work[0], index, value[0])
    store(work[1], index, value[1])


@kernel
def _times(left: Any, right: Any) -> Any:
    return left[0] * right[0], left[1] + right[1]


@kernel
def _plus(left: Any, right: Any) -> Any:
    mantissa, exponent, _ = add(left[0], left[1], right[0], right[1])
    return mantissa, exponent


@kernel
def _normal(value: Any) -> Any:
    return normalise(value[0], value[1])


@kernel
def _zero(work: Any) -> Any:
    return splat(1.0, work[0]), splat(-np.inf, work[0])


@kernel
def _count(counts: NDArray, index: int, value: Any) -> None:
    """Add a probability as a plain float. What is near the slow subnormals counts as zero."""
    mantissa, exponent = value
    least, highest = splat(-80.0, counts), splat(60.0, counts)
    power = power_of_two(where_greater(exponent, highest, highest, exponent))
    power = where_greater(exponent, least, power, splat(0.0, counts))
    store(counts, index, load(counts, index) + mantissa * power)


@kernel
def _row_sum(work: Any, layout: Layout, row: int) -> Any:
    """The sum of a row, in every lane."""
    total = _get(work, row)
    for column in range(WIDTH, layout.width, WIDTH):
        total = _plus(total, _get(work, row + column))
    for shift in (8, 4, 2, 1):
        _put(work, layout.spare, total)
        _put(work, layout.spare + WIDTH, total)
        total = _plus(total, _get(work, layout.spare + shift))
    return _normal(total)


@kernel
def _emitted(layout: Layout, states: int, frame: int, column: int) -> int:
    """Where the states of the lanes from ``column`` on have this frame, in a ring."""
    return (column * layout.ring + (frame & (layout.ring - 1)) * WIDTH) * states


@kernel
def _gather(
    work: Any, layout: Layout, pdfs: NDArray, frames: Any, band: NDArray, frame: int
) -> None:
    """Bring a frame's emissions into the ring, for the columns that can reach it."""
    emissions, best = frames[0][frame], frames[1][frame]
    states = len(pdfs) // layout.width
    for column in range(0, layout.width, WIDTH):
        if band[column // WIDTH, 0] <= frame < band[column // WIDTH, 1] + layout.durations:
            first = layout.emitted + _emitted(layout, states, frame, column)
            for index in range(states * WIDTH):
                work[0][first + index] = at(emissions, at(pdfs, column * states + index))
            for index in range(first, first + states * WIDTH, WIDTH):
                _put(work, index, from_log(load(work[0], index) - splat(best, work[0])))


@kernel
def _entry(work: Any, layout: Layout, offsets: NDArray, prefixes: int, column: int) -> Any:
    """The weight of entering these columns, from a row of prefixes."""
    total = _zero(work)
    for link in range(len(offsets)):
        source = column - at(offsets, link)
        if -WIDTH < source < layout.width:
            weight = _get(work, layout.links + link * layout.width + column)
            total = _plus(total, _times(_get(work, prefixes + source), weight))
    return _normal(total)


@kernel
def _extend(
    work: Any, layout: Layout, units: Units, entry: Any, start: int, extents: int, column: int
) -> None:
    """Fill the window (extents, states) with the forward recursion from one start."""
    states = _number(units.states)
    size, weights = states * WIDTH, layout.weights + column * len(units.weights)
    emitted = layout.emitted + _emitted(layout, states, start, column)
    for state in range(0, size, WIDTH):
        arriving = _times(entry, _get(work, weights + state))
        _put(work, layout.window + state, _times(arriving, _get(work, emitted + state)))
    for extent in range(1, extents):
        before = layout.window + (extent - 1) * size
        emitted = layout.emitted + _emitted(layout, states, start + extent, column)
        for state in range(states):
            lanes = state * WIDTH
            total = _times(_get(work, before + lanes), _get(work, weights + 2 * size + lanes))
            for arc in _span(units.into, state, states):
                source = _get(work, before + at(units.sources, arc) * WIDTH)
                total = _plus(total, _times(source, _get(work, weights + 3 * size + arc * WIDTH)))
            total = _times(total, _get(work, emitted + lanes))
            _put(work, before + size + lanes, total if extent & 3 else _normal(total))


@kernel
def _retreat(
    work: Any, layout: Layout, units: Units, counts: NDArray, start: int, extents: int, column: int
) -> Any:
    """The backward recursion over the window: count its states, and return the entry's suffix."""
    states, ring = _number(units.states), layout.ring - 1
    size, weights = states * WIDTH, layout.weights + column * len(units.weights)
    for state in range(0, size, WIDTH):
        _put(work, layout.onward + (extents & 1) * size + state, _zero(work))
    for extent in range(extents - 1, -1, -1):
        now, later = layout.onward + (extent & 1) * size, layout.onward + (~extent & 1) * size
        frame = _emitted(layout, states, start + extent, column)
        suffix = _get(work, layout.suffixes + ((start + extent + 1) & ring) * layout.width + column)
        for state in range(states):
            lanes = state * WIDTH
            total = _times(_get(work, later + lanes), _get(work, weights + 2 * size + lanes))
            for place in _span(units.out_of, state, states):
                arc = at(units.leaving, place)
                target = _get(work, later + at(units.targets, arc) * WIDTH)
                total = _plus(total, _times(target, _get(work, weights + 3 * size + arc * WIDTH)))
            if at(units.exits, state):
                total = _plus(total, _times(suffix, _get(work, weights + size + lanes)))
            if not extent & 3:
                total = _normal(total)
            prefix = _get(work, layout.window + extent * size + lanes)
            _count(counts, frame + lanes, _times(prefix, total))
            _put(work, now + lanes, _times(total, _get(work, layout.emitted + frame + lanes)))
    total = _zero(work)
    for state in range(0, size, WIDTH):
        total = _plus(total, _times(_get(work, layout.onward + state), _get(work, weights + state)))
    return _normal(total)


@kernel
def _prepare(
    work: Any, layout: Layout, units: Units, columns: NDArray, links: NDArray, pdfs: NDArray
) -> None:
    """Lay out the columns' HMMs and the links between them."""
    rows, states = len(units.weights), _number(units.states)
    for column in range(layout.width):
        lane, unit = column % WIDTH, columns[column]
        for row in range(rows):
            place = layout.weights + (column - lane) * rows + row * WIDTH + lane
            work[0][place] = units.weights[row, unit]
        for state in range(states):
            pdfs[(column - lane) * states + state * WIDTH + lane] = units.pdfs[state, unit]
    for index in range(layout.weights, layout.weights + rows * layout.width, WIDTH):
        _put(work, index, from_log(load(work[0], index)))
    for index in range(0, len(links), WIDTH):
        _put(work, layout.links + index, from_log(load(links, index)))


@kernel
def forward(
    work: Any, layout: Layout, units: Units, graph: Any, frames: Any, pdfs: NDArray, length: int
) -> None:
    """Fill the prefixes, and leave the total in every lane of ``layout.spare``.

    ``graph`` is (columns, offsets, links, ends, band) and ``frames`` is (emissions, each frame's
    best, gaps), all for one utterance. Lanes ``16 * i`` on may start from ``band[i, 0]`` to
    ``band[i, 1]``. With no offsets, any column may follow any other at no cost.
    """
    columns, offsets, links, ends, band = graph
    width, states = layout.width, _number(units.states)
    size = states * WIDTH
    _prepare(work, layout, units, columns, links, pdfs)
    for index in range(layout.prefixes, layout.prefixes + (length + 2) * width, WIDTH):
        _put(work, index, _zero(work))
    work[1][layout.prefixes] = 0.0
    for frame in range(min(layout.durations - 1, length)):
        _gather(work, layout, pdfs, frames, band, frame)
    for start in range(length):
        if start + layout.durations <= length:
            _gather(work, layout, pdfs, frames, band, start + layout.durations - 1)
        row, extents = layout.prefixes + start * width, min(layout.durations, length - start)
        gap = from_log(splat(frames[2][start], work[0]))
        for column in range(row, row + width, WIDTH):
            prefix = _normal(_get(work, column))
            _put(work, column, prefix)
            _put(work, column + width, _plus(_get(work, column + width), _times(prefix, gap)))
        entry = _zero(work) if len(offsets) else _row_sum(work, layout, row)
        for column in range(0, width, WIDTH):
            if not band[column // WIDTH, 0] <= start <= band[column // WIDTH, 1]:
                continue
            if len(offsets):
                entry = _entry(work, layout, offsets, row, column)
            _extend(work, layout, units, entry, start, extents, column)
            for state in range(states):
                if not at(units.exits, state):
                    continue
                lanes = state * WIDTH
                final = _get(work, layout.weights + column * len(units.weights) + size + lanes)
                for extent in range(extents):
                    ended = _times(_get(work, layout.window + extent * size + lanes), final)
                    place = row + (extent + 1) * width + column
                    _put(work, place, _plus(_get(work, place), ended))
    for column in range(0, width, WIDTH):
        prefix = _normal(_get(work, layout.prefixes + length * width + column))
        _put(work, layout.entries + column, _times(prefix, from_log(load(ends, column))))
    _put(work, layout.spare, _row_sum(work, layout, layout.entries))


@kernel
def _scatter(
    layout: Layout, pdfs: NDArray, band: NDArray, counts: NDArray, frame: int, out: NDArray
) -> None:
    """Move a frame's counts out of the ring, to their pdfs."""
    states = len(pdfs) // layout.width
    for column in range(0, layout.width, WIDTH):
        if band[column // WIDTH, 0] <= frame < band[column // WIDTH, 1] + layout.durations:
            first = _emitted(layout, states, frame, column)
            for index in range(states * WIDTH):
                out[np.uintp(at(pdfs, column * states + index))] += at(counts, first + index)
            for index in range(first, first + states * WIDTH, WIDTH):
                store(counts, index, splat(0.0, counts))


@kernel
def backward(
    work: Any,
    layout: Layout,
    units: Units,
    graph: Any,
    frames: Any,
    pdfs: NDArray,
    length: int,
    counts: NDArray,
    found: Any,
) -> None:
    """After ``forward`` has found a path, add the expected counts to ``found``.

    That is (pdfs of each frame, gaps by frame and lane, links, ends); the links may be empty.
    ``counts`` is a ring of zeros, and is left so.
    """
    _, offsets, _, ends, band = graph
    width, ring = layout.width, layout.ring - 1
    mantissa, exponent = _get(work, layout.spare)
    inverse = splat(1.0, counts) / mantissa, splat(0.0, counts) - exponent
    for column in range(0, width, WIDTH):
        _count(found[3], column, _times(_get(work, layout.entries + column), inverse))
        _put(work, layout.suffixes + (length & ring) * width + column, from_log(load(ends, column)))
    for start in range(length - 1, -1, -1):
        _gather(work, layout, pdfs, frames, band, start)
        row, extents = layout.prefixes + start * width, min(layout.durations, length - start)
        entry = _zero(work) if len(offsets) else _row_sum(work, layout, row)
        for column in range(0, width, WIDTH):
            suffix = _zero(work)
            if band[column // WIDTH, 0] <= start <= band[column // WIDTH, 1]:
                if len(offsets):
                    entry = _entry(work, layout, offsets, row, column)
                _extend(work, layout, units, _times(entry, inverse), start, extents, column)
                suffix = _retreat(work, layout, units, counts, start, extents, column)
            _put(work, layout.entries + column, suffix)
        if start + layout.durations <= length:
            frame = start + layout.durations - 1
            _scatter(layout, pdfs, band, counts, frame, found[0][frame])
        pooled = _zero(work) if len(offsets) else _row_sum(work, layout, layout.entries)
        gap = from_log(splat(frames[2][start], work[0]))
        for column in range(0, width, WIDTH):
            prefix = _times(_get(work, row + column), inverse)
            total = _times(_get(work, layout.suffixes + ((start + 1) & ring) * width + column), gap)
            _count(found[1], start * WIDTH, _times(prefix, total))
            total = _plus(total, pooled)
            for link in range(len(offsets)):
                target = column + at(offsets, link)
                if -WIDTH < target < width:
                    place = link * width + target
                    weight = _get(work, layout.links + place)
                    onward = _times(weight, _get(work, layout.entries + target))
                    total = _plus(total, onward)
                    if len(found[2]):
                        _count(found[2], WIDTH + place, _times(prefix, onward))
            _put(work, layout.suffixes + (start & ring) * width + column, _normal(total))
    for frame in range(min(layout.durations - 1, length)):
        _scatter(layout, pdfs, band, counts, frame, found[0][frame])
