"""Forward-backward over a shared graph of units, with a chunk in each lane of a vector."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu.lanes import aligned, at, exp, flush, kernel, load, splat, store
from asrstruct.kernels.cpu.pool import run_split
from asrstruct.kernels.cpu.vector_ir import WIDTH
from asrstruct.kernels.structures import UnitGraph

_Arcs = tuple[NDArray, NDArray, NDArray]


@kernel
def _product(arcs: _Arcs, values: NDArray, out: NDArray) -> None:
    """``out[s]`` gets the weighted sum of the rows of ``values`` that the arcs of s name."""
    offsets, places, weights = arcs
    for state in range(len(offsets) - 1):
        even = odd = splat(0.0, values)
        first, last = at(offsets, state), at(offsets, state + 1)
        for arc in range(first, last - 1, 2):
            even = even + load(values, at(places, arc)) * splat(at(weights, arc), even)
            odd = odd + load(values, at(places, arc + 1)) * splat(at(weights, arc + 1), odd)
        if (last - first) % 2:
            even = even + load(values, at(places, last - 1)) * splat(at(weights, last - 1), even)
        store(out, state * WIDTH, even + odd)


@kernel
def _sweeps(
    emissions: NDArray,
    group: int,
    states: tuple[NDArray, NDArray, NDArray],
    arcs: tuple[_Arcs, _Arcs],
    leak: float,
    work: tuple[NDArray, ...],
    out: NDArray,
) -> None:
    """The chunks from ``group * WIDTH`` on. ``inside`` (frames, WIDTH) marks their frames, and
    ``sums`` gets each frame's total. ``before[t]`` is the forward vector that meets frame t."""
    (frames, batch, pdfs), (firsts, laters, initial) = emissions.shape, states
    inside, sums, emitted, before, entered, backward, passed, counts = work
    lanes, size = min(WIDTH, batch - group * WIDTH), len(initial)
    one, leaked = splat(1.0, sums), splat(leak, sums)
    for state in range(size):
        store(before, state * WIDTH, splat(at(initial, state), one) * (one + leaked))
    for time in range(frames):
        now, old, new, came = emitted[time], before[time], before[time + 1], entered[time]
        for pdf in range(pdfs):
            for lane in range(WIDTH):
                now[pdf, lane] = emissions[time, group * WIDTH + min(lane, lanes - 1), pdf]
        for pdf in range(pdfs):
            store(now, pdf * WIDTH, exp(load(now, pdf * WIDTH)))
        _product(arcs[0], old, came)
        total = splat(0.0, sums)
        for state in range(size):
            value = load(came, state * WIDTH) * load(now, at(firsts, state))
            value = value + load(old, state * WIDTH) * load(now, at(laters, state))
            store(new, state * WIDTH, value)
            total = total + value
        store(sums, time * WIDTH, total)
        scale = one / total
        for state in range(size):
            value = load(new, state * WIDTH) * scale + leaked * splat(at(initial, state), one)
            store(new, state * WIDTH, flush(value))

    for state in range(size):
        store(backward, state * WIDTH, one)
    for time in range(frames - 1, -1, -1):
        now, old, came = emitted[time], before[time], entered[time]
        live = load(inside, time * WIDTH)
        scale = live / load(sums, time * WIDTH)
        for pdf in range(pdfs):
            store(counts, pdf * WIDTH, splat(0.0, sums))
        for state in range(size):
            place, first, later = state * WIDTH, at(firsts, state), at(laters, state)
            value = load(backward, place) * scale
            opening, staying = flush(value * load(now, first)), flush(value * load(now, later))
            store(counts, first, load(counts, first) + opening * load(came, place))
            store(counts, later, load(counts, later) + staying * load(old, place))
            store(came, place, opening)
            store(backward, place, staying)
        _product(arcs[1], came, passed)
        total = splat(0.0, sums)
        for state in range(size):
            value = load(backward, state * WIDTH) + load(passed, state * WIDTH)
            store(backward, state * WIDTH, value)
            total = total + value * splat(at(initial, state), one)
        added = leaked * total + (one - live)
        for state in range(size):
            store(backward, state * WIDTH, load(backward, state * WIDTH) + added)
        for lane in range(lanes):
            for pdf in range(pdfs):
                count = counts[pdf, lane]
                out[time, group * WIDTH + lane, pdf] = count if count > 1e-20 else 0.0


def _grouped(owners: NDArray, others: NDArray, weights: NDArray, size: int) -> _Arcs:
    order = np.argsort(owners, kind="stable")
    offsets = np.searchsorted(owners[order], np.arange(size + 1))
    return offsets, others[order] * WIDTH, weights[order]


def occupancies(emissions: Tensor, graph: UnitGraph, lengths: Tensor) -> tuple[Tensor, Tensor]:
    values = emissions.detach().contiguous().numpy()
    (frames, batch, pdfs), size, dtype = values.shape, len(graph.initial), values.dtype
    initial, weights = (x.numpy().astype(dtype) for x in (graph.initial, graph.weights))
    states = (graph.first_pdfs.numpy() * WIDTH, graph.later_pdfs.numpy() * WIDTH, initial)
    ends = (graph.targets.numpy(), graph.sources.numpy())
    arcs = (_grouped(*ends, weights, size), _grouped(*ends[::-1], weights, size))
    groups, out = -(-batch // WIDTH), np.empty_like(values)
    spans = np.pad(lengths.numpy(), (0, groups * WIDTH - batch)).reshape(groups, 1, WIDTH)
    inside = (np.arange(frames)[:, None] < spans).astype(dtype)
    sums = np.empty_like(inside)

    def sweep(first: int, last: int) -> None:
        shapes = [(frames, pdfs), (frames + 1, size), (frames, size), (size,), (size,), (pdfs,)]
        room = [aligned(int(np.prod(s)) * WIDTH, dtype).reshape(*s, WIDTH) for s in shapes]
        for group in range(first, last):
            _sweeps(
                values, group, states, arcs, graph.leak, (inside[group], sums[group], *room), out
            )

    run_split(sweep, np.ones(groups))
    totals = (np.log(sums, dtype=np.float64) * inside).sum(1).ravel()[:batch]
    return torch.from_numpy(totals), torch.from_numpy(out)
