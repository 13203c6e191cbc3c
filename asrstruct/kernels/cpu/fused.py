"""Log-sums over segmentations straight from emissions, in memory that has no axis of durations.

Its plain twin is ``chain.log_partition`` of ``segments.all_scores``. It has first derivatives only.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from asrstruct.kernels.cpu import fused_sweeps
from asrstruct.kernels.cpu.fused_sweeps import Layout, Units
from asrstruct.kernels.cpu.lanes import WIDTH, aligned
from asrstruct.kernels.cpu.pool import run_split
from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.structures import Topology

_NEVER = 1 << 40


@lru_cache(maxsize=16)
def _compiled(hmms: Topology, dtype: np.dtype) -> tuple[Units, NDArray]:
    """The HMMs and an empty one after them, and a lower bound on the frames that each takes."""
    offsets, pdfs, initial, final, sources, targets, weights = (part.numpy() for part in hmms)
    sizes = np.diff(offsets)
    owners, states = np.repeat(np.arange(len(sizes)), sizes), int(sizes.max())
    local = np.arange(len(pdfs)) - offsets[owners]
    moves = sources != targets
    keys, rows = np.unique((local[targets] * states + local[sources])[moves], return_inverse=True)
    into, out_of = np.divmod(keys, states)
    table = np.full((3 * states + len(keys), len(sizes) + 1), -np.inf, dtype)
    table[local, owners], table[states + local, owners] = initial, final
    table[2 * states + local[sources[~moves]], owners[sources[~moves]]] = weights[~moves]
    table[3 * states + rows, owners[sources[moves]]] = weights[moves]
    columns = np.zeros((states, len(sizes) + 1), np.int64)
    columns[local, owners] = pdfs
    leaving, bounds = out_of.argsort(kind="stable"), np.arange(states + 1)
    exits = np.asarray((table[states : 2 * states] > -np.inf).any(1), np.int64)
    units = Units(
        columns, table, out_of, into, np.searchsorted(into, bounds),
        leaving, np.searchsorted(out_of[leaving], bounds), exits, states if states > 1 else None,
    )  # fmt: skip

    frames, shortest = np.where(initial > -np.inf, 1, states), np.full(len(sizes) + 1, states)
    for _ in range(states):
        np.minimum.at(frames, targets, frames[sources] + 1)
    np.minimum.at(shortest, owners, np.where(final > -np.inf, frames, states))
    return units, shortest


@njit(cache=True, nogil=True)
def _band(
    shortest: NDArray, offsets: NDArray, links: NDArray, ends: NDArray, longest: int, length: int
) -> NDArray:
    """For each vector of columns, the first and last frames where a whole path starts one."""
    width = len(ends)
    band = np.empty((width // WIDTH, 2), np.int64)
    if not len(offsets) or offsets.min() <= 0:
        band[:, 0], band[:, 1] = 0, length
        return band
    # The fewest and most frames up to the end of each column, and from its start on.
    least, most = np.full((2, width), _NEVER), np.full((2, width), -_NEVER)
    least[0, 0], most[0, 0] = 0, _NEVER if longest >= length else 0
    for column in range(1, width):
        for link, offset in enumerate(offsets):
            if links[link * width + column] > -np.inf:
                source = column - offset
                least[0, column] = min(least[0, column], least[0, source] + shortest[column])
                most[0, column] = max(most[0, column], most[0, source] + longest)
    band[:, 0], band[:, 1] = _NEVER, -_NEVER
    for column in range(width - 1, 0, -1):
        if ends[column] > -np.inf:
            least[1, column], most[1, column] = 0, 0
        for link, offset in enumerate(offsets):
            target = column + offset
            if target < width and links[link * width + target] > -np.inf:
                least[1, column] = min(least[1, column], least[1, target])
                most[1, column] = max(most[1, column], most[1, target])
        least[1, column] += shortest[column]
        most[1, column] += longest
        first = max(least[0, column] - shortest[column], length - most[1, column])
        last = min(most[0, column] - longest, length - least[1, column])
        if first <= last:
            band[column // WIDTH, 0] = min(band[column // WIDTH, 0], first)
            band[column // WIDTH, 1] = max(band[column // WIDTH, 1], last)
    return band


def _layout(units: Units, width: int, durations: int, links: int) -> Layout:
    """Each table follows a vector of zeros, since links read a little beyond their rows."""
    states, ring = len(units.exits), 1 << durations.bit_length()
    sizes = [
        len(units.weights) * width, links * width, ring * states * width,
        durations * states * WIDTH, 2 * states * WIDTH, width, ring * width, 2 * WIDTH,
    ]  # fmt: skip
    return Layout(width, durations, ring, *accumulate((x + WIDTH for x in sizes), initial=WIDTH))


@njit(cache=True, nogil=True)
def _total(
    work: Any,
    row: int,
    sizes: Any,
    tables: Any,
    shortest: NDArray,
    columns: NDArray,
    offsets: NDArray,
    arrays: Any,
    lengths: NDArray,
    found: Any,
) -> float:
    """One utterance's total, with its counts put in ``found`` unless that is empty."""
    layout, units, length = Layout(*sizes), Units(*tables), lengths[row]
    emissions, links, ends = arrays[0][row], arrays[2][row], arrays[3][row]
    # Weights are taken relative to each frame's best, which keeps the exponents whole.
    best, gaps = np.empty(length, emissions.dtype), arrays[1][row, :length].copy()
    total, reach = 0.0, layout.durations
    for frame in range(length):
        highest, undefined = emissions.dtype.type(-np.inf), False
        for pdf in range(emissions.shape[1]):
            value = emissions[frame, pdf]
            highest, undefined = max(highest, value), undefined | (not value < np.inf)
        if undefined:
            return np.nan
        best[frame] = highest if highest > -np.inf else 0.0
        gaps[frame] -= best[frame]
        total += best[frame]
        reach = length if gaps[frame] > -np.inf else reach
    band = _band(shortest[columns[row]], offsets, links, ends, reach, length)
    graph, frames = (columns[row], offsets, links, ends, band), (emissions, best, gaps)
    pdfs = np.empty(len(units.exits) * layout.width, np.int64)
    fused_sweeps.forward(work, layout, units, graph, frames, pdfs, length)
    total += math.log(np.float64(work[0][layout.spare])) + work[1][layout.spare] * math.log(2)
    if len(found[0]) and total > -np.inf:
        counts = np.zeros(layout.ring * len(pdfs), emissions.dtype)
        out = (found[0][row], found[1][row], found[2][row], found[3][row])
        fused_sweeps.backward(work, layout, units, graph, frames, pdfs, length, counts, out)
    return total


class _Totals(torch.autograd.Function):
    """The counts are found with the totals, while the tables are still in the cache."""

    @staticmethod
    def forward(
        ctx: Any,
        emissions: Tensor,
        gaps: Tensor,
        links: Tensor,
        ends: Tensor,
        columns: NDArray,
        offsets: NDArray,
        hmms: Topology,
        lengths: NDArray,
        durations: int,
    ) -> Tensor:
        inputs = (emissions, gaps, links.flatten(1), ends)
        arrays = tuple(x.detach().contiguous().numpy() for x in inputs)
        (batch, width), dtype, longest = columns.shape, arrays[0].dtype, emissions.shape[1]
        units, shortest = _compiled(hmms, dtype)
        layout = _layout(units, width, max(min(durations, longest), 1), len(offsets))
        size = layout.prefixes + (longest + 2) * width
        require_memory(
            2 * size * dtype.itemsize * min(batch, torch.get_num_threads()),
            "cpu",
            f"a sum over {longest} frames and {width} units",
            "cut the utterances shorter",
        )
        wanted, totals = any(ctx.needs_input_grad), np.empty(batch)
        counted = links[0].numel() + 2 * WIDTH if ctx.needs_input_grad[2] else 0
        shapes = (emissions.shape[1:], [longest * WIDTH], [counted], [width])
        found = tuple(np.zeros((batch * wanted, *shape), dtype) for shape in shapes)
        costs = (lengths + 1) * (columns < len(shortest) - 1).sum(1).clip(WIDTH)
        # Threads take utterances as they come free: after an operation of torch's, its own threads
        # spin for some milliseconds, and take a core from one of ours.
        waiting = iter(np.argsort(-costs).tolist())
        shared = (tuple(layout), tuple(units), shortest, columns, offsets, arrays, lengths, found)

        def sweep(*_: int) -> None:
            work = aligned(size, dtype), aligned(size, dtype)
            work[0][: layout.prefixes], work[1][: layout.prefixes] = 1.0, -np.inf
            for row in waiting:
                totals[row] = _total(work, row, *shared)

        run_split(sweep, costs)
        if wanted:
            pdfs, skipped, linked, ended = map(torch.from_numpy, found)
            linked = linked[:, WIDTH:-WIDTH].reshape(links.shape) if counted else linked
            ctx.save_for_backward(pdfs, skipped.view(batch, longest, WIDTH).sum(2), linked, ended)
        return torch.from_numpy(totals)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [
            counts * seed.to(counts.dtype).view(-1, *[1] * (counts.ndim - 1)) if wanted else None
            for counts, wanted in zip(ctx.saved_tensors, ctx.needs_input_grad, strict=False)
        ]
        return *gradients, *[None] * 5


def log_totals(
    emissions: Tensor,
    gaps: Tensor,
    hmms: Topology,
    lengths: Tensor,
    max_duration: int,
    columns: Tensor,
    ends: Tensor,
    arcs: tuple[Tensor, Tensor, Tensor, Tensor] | None,
) -> Tensor:
    """(batch,) float64 log-sums over the paths through each utterance's graph; -inf with none.

    A path starts in column 0, takes one segment for each column that it enters, and ends with a
    column's weight in ``ends``. It may skip any frame between segments, at its weight in ``gaps``.
    ``columns`` (batch, columns) names the units, with one past the last for the start and the
    padding. ``arcs`` is (utterance, source, target, weight), or None where any column may follow
    any other at no cost. NaN or +inf within ``lengths`` gives a total of NaN.

    The time is O(frames * columns * (max_duration * HMM arcs + distinct target - source)). In an
    acyclic graph, a column is swept only over the frames where a whole path can have it.
    """
    extra = -columns.shape[1] % WIDTH
    columns = pad(columns, (0, extra), value=len(hmms.offsets) - 1)
    offsets, links = columns.new_empty(0), emissions.new_empty(len(columns), 0, columns.shape[1])
    if arcs is not None:
        utterance, source, target, weight = arcs
        offsets, diagonal = pad(target - source, (0, 1), value=1).unique(return_inverse=True)
        links = emissions.new_full((len(columns), len(offsets), columns.shape[1]), -torch.inf)
        links = links.index_put((utterance, diagonal[:-1], target), weight)
    ends = pad(ends, (0, extra), value=-torch.inf)
    indices = columns.numpy(), offsets.numpy()
    return _Totals.apply(
        emissions, gaps, links, ends, *indices, hmms, lengths.numpy(), max_duration
    )
