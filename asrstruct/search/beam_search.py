"""The first pass: a beam search that proposes word segments."""

from __future__ import annotations

import math
from typing import NamedTuple

import kaldi_decoder
import numpy as np
from numpy.typing import NDArray

from asrstruct.search.beam_probe import Rehearsal, rehearse
from asrstruct.search.corridor import corridor
from asrstruct.search.graph import DecodingGraph
from asrstruct.search.graph_hmms import WORD
from asrstruct.search.raw_lattice import (
    RawLattice,
    best_segments,
    read_raw_lattice,
    segments_within,
)

# Budgets for each frame, on average over an utterance, which counts as _FEWEST_FRAMES or more.
_SEGMENTS, _SEGMENT_STEPS, _FEWEST_FRAMES = 50, 20_000, 200
_RETRIES, _WIDER, _NARROWER = 3, 2.0, 0.8
_LEAST_BEAM = 0.05
_FLOOR = -1e4  # below a frame's best score; single precision would lose the beam in larger costs


class Proposals(NamedTuple):
    """The distinct word segments on good paths, sorted by start, end and word; ends are exclusive.

    Attributes:
        best: the best path's (word, start, end), all of which are among the segments.
        widened: how many times the beam was widened to reach a final state.
        reached_final: if false, the segments are the finished words of unfinished paths.
        narrowed: whether either beam was narrowed to keep within the budgets.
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
    max_active: int = 2000,
) -> Proposals:
    """Find the word segments on the paths that cost at most ``lattice_beam`` more than the best.

    A path costs what it does in the graph, less ``scale`` times its ``emissions`` (frames, pdfs),
    plus ``penalty`` for each word. States over ``beam`` behind a frame's best are dropped. If no
    final state is reached, the beam is doubled, up to three times.

    Time and memory are linear in the frames, whatever the audio: the beams are narrowed until a
    frame has on average at most ``max_active`` states (doubled with each retry) and 50 segments.
    """
    _check(
        graph,
        emissions,
        penalty,
        scale=scale,
        beam=beam,
        lattice_beam=lattice_beam,
        max_active=max_active,
    )
    scores = _scores(graph, emissions, scale, penalty)
    frames, nothing = max(len(scores), _FEWEST_FRAMES), np.empty(0, np.int64)

    fitted, narrowing = beam, 1.0
    for widened in range(_RETRIES + 1):
        wanted = fitted * _WIDER if widened else beam
        fitted, rehearsal = _fit_beam(graph, scores, wanted, frames * max_active * 2**widened)
        if not len(scores):
            return Proposals(nothing, nothing, nothing, [], 0, rehearsal.reached_final)
        if rehearsal.reached_final or widened == _RETRIES:
            # Paths that crowd the beam crowd the lattice too, and there they stay in memory.
            narrowing = min(1.0, fitted / beam) ** 2
            lattice = _decode(graph, scores, rehearsal, fitted, lattice_beam * narrowing)
            reached_final = bool(lattice and lattice.complete and lattice.times[-1] == len(scores))
            if reached_final:
                break
    if lattice is None:
        return Proposals(nothing, nothing, nothing, [], widened, False, narrowing < 1)

    best, limits = best_segments(lattice), (frames * _SEGMENTS, frames * _SEGMENT_STEPS)
    while (segments := segments_within(lattice, lattice_beam * narrowing, *limits)) is None:
        narrowing *= _NARROWER**2
        if lattice_beam * narrowing < _LEAST_BEAM:  # so many paths tie that only one can be kept
            segments = np.array(best, np.int64).reshape(-1, 3)
            break
    order = np.lexsort(segments.T[[0, 2, 1]])
    words, starts, ends = (column[order] for column in segments.T)
    return Proposals(words, starts, ends, best, widened, reached_final, narrowing < 1)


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


def _scores(graph: DecodingGraph, emissions: NDArray, scale: float, penalty: float) -> NDArray:
    """Negated costs (frames, labels), relative to each frame's best."""
    scores = np.ascontiguousarray(emissions[:, graph.labels.pdfs], np.float32)
    possible = scores > -np.inf
    with np.errstate(over="ignore"):
        np.subtract(scores, scores.max(axis=1, keepdims=True), out=scores, where=possible)
        scores *= scale
    np.maximum(scores, _FLOOR, out=scores, where=possible)
    scores[:, graph.labels.roles == WORD] -= penalty
    return scores


def _fit_beam(
    graph: DecodingGraph, scores: NDArray, beam: float, budget: int
) -> tuple[float, Rehearsal]:
    """Narrow the beam until the budget suffices, the faster the sooner it ran out."""
    while True:
        rehearsal = rehearse(graph.arrays, scores, beam, budget)
        if rehearsal.affordable or beam < _LEAST_BEAM:
            return beam, rehearsal
        beam *= _NARROWER if 4 * len(rehearsal.best_costs) > len(scores) else _NARROWER**2


def _decode(
    graph: DecodingGraph, scores: NDArray, rehearsal: Rehearsal, beam: float, lattice_beam: float
) -> RawLattice | None:
    """Run Kaldi's decoder over the frames that the rehearsal got through, if any.

    Costs are shifted to keep the best near zero, where single precision is finest. The beams are
    a little wider, so that rounding drops nothing that was counted on. Should the decoder still
    lose every path, it is run on fewer frames.
    """
    shifts = np.diff(rehearsal.best_costs, prepend=0.0).astype(np.float32)
    shifted = scores[: len(shifts)] + shifts[:, None]
    if rehearsal.tokens is not None:
        shifted[~corridor(graph.arrays, scores, rehearsal.tokens, lattice_beam + 0.01)] = -np.inf
    config = kaldi_decoder.LatticeSimpleDecoderConfig(beam + 0.01, lattice_beam + 0.01)
    while len(shifted):
        decoder = kaldi_decoder.LatticeSimpleDecoder(graph.fst, config)
        complete = decoder.decode(kaldi_decoder.DecodableCtc(shifted))
        survived, lattice = decoder.get_raw_lattice()
        del decoder
        if survived:
            return read_raw_lattice(lattice, graph.labels.roles, complete)
        shifted = shifted[: 3 * len(shifted) // 4]
    return None
