"""Cutting the word arcs of a lattice into phone arcs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.structures import Topology
from asrstruct.lattice.distinct import distinct_rows
from asrstruct.spaces.assembly import PAIR, Arcs
from asrstruct.spaces.phone_graph import PhoneLexicon


@njit(nogil=True, cache=True)
def _align(emissions: NDArray, hmms: tuple[NDArray, ...], phones: NDArray) -> tuple[float, NDArray]:
    """The weight of the best state path of ``phones`` through all frames, and their boundaries."""
    offsets, pdfs, initial, final, sources, targets, weights = hmms
    frames = len(emissions)
    entering, began = np.full(frames + 1, -np.inf), np.zeros((len(phones), frames + 1), np.int64)
    entering[0] = 0.0
    for position, phone in enumerate(phones):
        first, count = offsets[phone], offsets[phone + 1] - offsets[phone]
        low, high = np.searchsorted(targets, first), np.searchsorted(targets, first + count)
        leaving, scores = np.full(frames + 1, -np.inf), np.full((2, count), -np.inf)
        origins = np.zeros((2, count), np.int64)
        for time in range(frames):
            now = time % 2
            for state in range(count):
                scores[now, state] = entering[time] + initial[first + state]
                origins[now, state] = time
            for arc in range(low, high):
                source, target = sources[arc] - first, targets[arc] - first
                if scores[1 - now, source] + weights[arc] > scores[now, target]:
                    scores[now, target] = scores[1 - now, source] + weights[arc]
                    origins[now, target] = origins[1 - now, source]
            for state in range(count):
                scores[now, state] += emissions[time, pdfs[first + state]]
                if scores[now, state] + final[first + state] > leaving[time + 1]:
                    leaving[time + 1] = scores[now, state] + final[first + state]
                    began[position, time + 1] = origins[now, state]
        entering = leaving
    edges = np.full(len(phones) + 1, frames)
    for position in range(len(phones) - 1, -1, -1):
        edges[position] = began[position, edges[position + 1]]
    return entering[frames], edges


def best_phones(
    emissions: NDArray, hmms: Topology, variants: Sequence[Sequence[int]]
) -> tuple[float, Sequence[int], NDArray]:
    """The weight, phones and boundaries of a word's best state path through all the frames.

    ``variants`` are its pronunciations, in units of ``hmms``, which are on the CPU. If none fits,
    the weight is -inf.
    """
    arrays = tuple(tensor.numpy() for tensor in hmms)
    found = [_align(emissions, arrays, np.array(phones)) for phones in variants]
    best = max(range(len(variants)), key=lambda n: found[n][0])
    return found[best][0], variants[best], found[best][1]


def _steps(phones: Sequence[int], edges: list[int], shift: int) -> list[tuple[int, ...]]:
    """(start, end, position, phone, is last) for each phone arc of one word segment."""
    times = [
        range(max(edge - shift, edges[0] + 1), min(edge + shift + 1, edges[-1]))
        if 0 < position < len(phones)
        else (edge,)
        for position, edge in enumerate(edges)
    ]
    return [
        (start, end, position, phone, position == len(phones) - 1)
        for position, phone in enumerate(phones)
        for start in times[position]
        for end in times[position + 1]
        if start < end
    ]


def cut_into_phones(
    arcs: Arcs, emissions: NDArray, hmms: Topology, lexicon: PhoneLexicon, shift: int
) -> Arcs:
    """Each word's best pronunciation, with its inner boundaries within ``shift`` of their best.

    ``hmms`` holds the phones and then silence, on the CPU. The nodes inside a word are its own.
    """
    arcs = arcs.select(distinct_rows(*arcs[:4])[0])
    is_word = (arcs.unit != PAIR) & (arcs.unit != len(lexicon))
    words, others = arcs.select(is_word), arcs.select(~is_word)
    others = others._replace(unit=np.where(others.unit == PAIR, PAIR, len(hmms.offsets) - 2))
    if not is_word.any():
        return others
    spans = np.stack([words.unit, words.source_level // 2, words.target_level // 2])
    distinct, ranks = distinct_rows(*spans)
    tables = []
    for word, start, end in spans[:, distinct].T.tolist():
        _, chain, edges = best_phones(emissions[start:end], hmms, lexicon[word])
        tables.append(np.array(_steps(chain, (edges + start).tolist(), shift)))
    whole = words.select(rows := np.repeat(np.arange(len(ranks)), [len(tables[r]) for r in ranks]))
    starts, ends, positions, phones, is_last = np.concatenate([tables[r] for r in ranks]).T
    inner = max(arcs.target_column.max(), 0) + 1 + rows * (positions.max() + 1) + positions
    cut = whole._replace(
        source_level=np.where(positions == 0, whole.source_level, 2 * starts),
        source_column=np.where(positions == 0, whole.source_column, inner - 1),
        target_level=2 * ends,
        target_column=np.where(is_last, whole.target_column, inner),
        unit=phones,
    )
    return Arcs.join([others, cut])
