"""The first pass: a beam search that proposes word segments."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.search.graph import DecodingGraph
from asrstruct.search.graph_hmms import WORD
from asrstruct.search.raw_lattice import best_segments, raw_lattice, segments_within
from asrstruct.search.token_passing import LEAST_BEAM, NARROWER, Beams, pass_tokens

# Budgets for each frame, on average over an utterance, which counts as _FEWEST_FRAMES or more.
_SEGMENTS, _SEGMENT_STEPS, _FEWEST_FRAMES = 50, 20_000, 200
_RETRIES = 3
_FLOOR = -1e4  # below a frame's best score; single precision would lose the beam in larger costs


class Proposals(NamedTuple):
    """The distinct word segments on good paths, sorted by start, end and word; ends are exclusive.

    Attributes:
        best: the best path's (word, start, end), all of which are among the segments.
        widened: how many times the beam was widened to reach a final state.
        reached_final: if false, the segments are the finished words of unfinished paths.
        narrowed: whether the lattice beam was narrowed to keep within the budgets.
    """

    words: NDArray
    starts: NDArray
    ends: NDArray
    best: list[tuple[int, int, int]]
    widened: int
    reached_final: bool
    narrowed: bool = False


def search(
    graph: DecodingGraph,
    emissions: NDArray,
    *,
    scale: float,
    penalty: float,
    beam: float,
    lattice_beam: float,
    max_active: int = 7000,
) -> Proposals:
    """Find the word segments on the paths that cost at most ``lattice_beam`` more than the best.

    A path costs what it does in the graph, less ``scale`` times its ``emissions`` (frames, pdfs),
    plus ``penalty`` for each word. In each frame, at most ``max_active`` states go on, and none
    that is over ``beam`` behind the best. If no final state is reached, both are doubled, up to
    three times.

    Time and memory are linear in the frames, whatever the audio: the lattice beam is narrowed
    until a frame has on average at most 50 segments.
    """
    widths = {"beam": beam, "lattice_beam": lattice_beam, "max_active": max_active}
    _check(graph, emissions, penalty, scale=scale, **widths)
    emissions, (pdfs, roles) = np.ascontiguousarray(emissions, np.float32), graph.labels
    scores = _scores(emissions, pdfs, float(scale), float(penalty) * (roles == WORD))
    for widened in range(_RETRIES + 1 if len(scores) else 1):
        beams = Beams(float(beam) * 2**widened, float(lattice_beam), max_active * 2**widened)
        if (trellis := pass_tokens(graph.arrays, scores, beams)).complete:
            break
    lattice = raw_lattice(trellis, graph.arrays.arcs, roles)
    fitted = trellis.lattice_beam
    best, frames = best_segments(lattice), max(len(scores), _FEWEST_FRAMES)
    limits = (frames * _SEGMENTS, frames * _SEGMENT_STEPS)
    while (segments := segments_within(lattice, fitted, *limits)) is None:
        fitted *= NARROWER
        if fitted < LEAST_BEAM:  # so many paths tie that only one can be kept
            segments = np.array(best, np.int64).reshape(-1, 3)
            break
    order = np.lexsort(segments.T[[0, 2, 1]])
    words, starts, ends = (column[order] for column in segments.T)
    return Proposals(words, starts, ends, best, widened, trellis.complete, fitted < lattice_beam)


def _check(graph: DecodingGraph, emissions: NDArray, penalty: float, **positive: float) -> None:
    needed = graph.labels.pdfs.max() + 1
    if emissions.ndim != 2 or emissions.shape[1] < needed:
        raise ValueError(f"emissions must be (frames, {needed} or more), not {emissions.shape}")
    if not (emissions < np.inf).all():
        raise ValueError("emissions must not hold NaN or +inf")
    for name, value in positive.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be a positive number, not {value}")
    if not math.isfinite(penalty):
        raise ValueError(f"penalty must be a number, not {penalty}")


@njit(nogil=True, cache=True)
def _scores(emissions: NDArray, pdfs: NDArray, scale: float, penalties: NDArray) -> NDArray:
    """Negated costs (frames, labels), relative to each frame's best."""
    scores = np.empty((len(emissions), len(pdfs)), np.float32)
    for frame, row in enumerate(emissions):
        best = -np.inf
        for pdf in pdfs:
            best = max(best, row[pdf])
        for label, pdf in enumerate(pdfs):
            score = max(scale * (row[pdf] - best), _FLOOR) if row[pdf] > -np.inf else -np.inf
            scores[frame, label] = score - penalties[label]
    return scores
