"""The best path of a text through the frames between two cuts, where it may leave the text.

At any gap between two words a path may pay to leave. It then passes over words at a cost for each,
and gives frames to the filler, until it comes back at the same gap or a later one.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.system.alignment.anchors import Cut
from asrstruct.system.alignment.frames import ScoredFrames
from asrstruct.system.alignment.spoken_text import SpokenText
from asrstruct.system.alignment.viterbi import NO_COLUMN, Graph, Viterbi

PAUSE, FILLER = -1, -2
_LEAVING_COST, _SKIPPING_COST, _WILDCARD_COST = 14.0, 2.0, 1.0
_GUESS_COST = 10.0  # more for passing over a word whose poor fit may be the fault of its guess
_WAITING_COST = 1e-9  # for each word passed over, so that paths in the filler share their past
_EXACT_SECONDS, _EXACT_UNITS, _BEAM, _MOST_STATES = 120.0, 300, 60.0, 2000
_FASTEST_WORDS = 8  # in a second


class FramePath(NamedTuple):
    """For each frame, the unit of the text that holds it, or ``PAUSE`` or ``FILLER``; and what the
    path gained in it."""

    holders: NDArray
    gains: NDArray


def text_graph(
    inventory: Inventory,
    units: Sequence[int],
    wildcards: Collection[int],
    scale: float,
    guessed: Collection[int] = (),
) -> tuple[Graph, NDArray]:
    """The graph, and the holder of each state. The filler is free in gaps with ``wildcards``."""
    hmm, positions = inventory.transcript_hmm(units)
    holders, gaps = np.array(positions), len(units) + 1
    pauses = np.flatnonzero(holders == len(units))[:: inventory.silence_pdfs]
    holders[holders == len(units)] = PAUSE
    start = len(holders)
    away, filler, wild = (start + 1 + kind * gaps + np.arange(gaps) for kind in range(3))
    end = wild[-1] + 1
    own = [*hmm.arcs, *((start, s, w) for s, w in hmm.initial.items())]
    own += [(state, end, weight) for state, weight in hmm.final.items()]
    rows = np.array(own) * [1, 1, scale]
    gap_of = np.full(end + 1, -1)
    gap_of[pauses] = np.arange(gaps)
    # The filler stands where a pause may, so it copies the arcs into and out of one.
    (sources, targets), weights = rows[:, :2].T.astype(int), rows[:, 2]
    entering, leaving = gap_of[targets] >= 0, gap_of[sources] >= 0
    before, gap_before, weights = sources[entering], gap_of[targets[entering]], weights[entering]
    after, gap_after = targets[leaving], gap_of[sources[leaving]]
    closed = np.where(np.isin(np.arange(gaps), [*wildcards]), 0.0, -np.inf)
    added: list[tuple[NDArray, NDArray, NDArray | float]] = [
        (before, away[gap_before], weights - _LEAVING_COST),
        (away[gap_after], after, 0.0),
        (
            away[:-1],
            away[1:],
            -_SKIPPING_COST - _GUESS_COST * np.array([u in guessed for u in units]),
        ),
        (away, filler, -_WAITING_COST * np.arange(gaps)),
        (filler, filler, -_WAITING_COST * np.arange(gaps)),
        (filler, away, 0.0),
        (before, wild[gap_before], weights + closed[gap_before] - _WILDCARD_COST),
        (wild, wild, 0.0),
        (wild[gap_after], after, 0.0),
    ]
    arcs = np.concatenate([rows, *(np.stack(np.broadcast_arrays(*arc), 1) for arc in added)])
    columns = [*hmm.pdfs, *[NO_COLUMN] * (1 + gaps), *[inventory.num_pdfs] * 2 * gaps, NO_COLUMN]
    holders = np.pad(holders, (0, end + 1 - start), constant_values=FILLER)
    return Graph.of(columns, arcs[arcs[:, 2] > -np.inf], start, end), holders


def _is_large(first: Cut, last: Cut, rate: float) -> bool:
    return (
        last.frame - first.frame > _EXACT_SECONDS * rate and last.unit - first.unit > _EXACT_UNITS
    )


def with_edge_cuts(cuts: Sequence[Cut], rate: float) -> list[Cut]:
    """Where two cuts are too far apart for an exact search, further ones near each of them."""
    found, frames, units = [cuts[0]], round(_EXACT_SECONDS * rate / 4), _EXACT_UNITS // 3
    for first, last in pairwise(cuts):
        if _is_large(first, last, rate) and len(cuts) > 2:
            found.append(Cut(first.frame + frames, first.unit + units))
            found.append(Cut(last.frame - frames, last.unit - units))
        found.append(last)
    return found


def path_between(
    text: SpokenText, frames: ScoredFrames, first: Cut, last: Cut, scale: float
) -> FramePath:
    """It is exact, unless both the frames and the words are very many.

    Of far more words than the frames can hold, only those near either cut are tried.
    """
    tried = np.arange(first.unit, last.unit)
    most = max(int(_FASTEST_WORDS * (last.frame - first.frame) / frames.rate), _EXACT_UNITS)
    tried = np.delete(tried, slice(most, -most))
    gaps = enumerate([*tried.tolist(), last.unit])
    wildcards = [gap for gap, unit in gaps if unit in text.wildcards]
    units = text.units[tried].tolist()
    graph, holders = text_graph(text.inventory, units, wildcards, scale, text.guessed)
    is_large = _is_large(first, last, frames.rate)
    search = Viterbi(graph, _BEAM, _MOST_STATES) if is_large else Viterbi(graph)
    states, scores = search(frames.emissions(first.frame, last.frame))
    emits = graph.columns[states] != NO_COLUMN
    held = np.append(tried, [FILLER, PAUSE])[holders[states[emits]]]  # those two count from the end
    return FramePath(held, np.diff(scores, prepend=0)[emits])
