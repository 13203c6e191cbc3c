"""Cutting a long recording at silences and non-speech, with little of it in memory at a time.

Speech rises and falls some times a second. So a stretch counts as speech where the level of some
band varies that much, which leaves out silence, steady noise and held music, but not drums.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import scipy  # its parts load at first use, so short recordings do not wait for them
from numpy.typing import NDArray

Blocks = Iterable[tuple[NDArray, int]]
"""Consecutive mono samples, each with their rate."""
Span = tuple[float, float]
LONG_SECONDS = 30.0
"""A recording that is longer is cut."""

_RATE = 50  # levels in a second
_BAND_EDGES = np.array([150, 600, 1200, 2400, 4000])
_LEAST_SPREAD_DB, _RANGE_DB = 3.0, 50.0
_SMOOTHING, _WINDOW, _MARGIN, _PAUSE = 0.06, 0.5, 0.1, 0.3
_LEAST_GAP, _SHORTEST, _LONGEST = 0.1, 0.2, 20.0


def _steps(seconds: float) -> int:
    return max(round(seconds * _RATE), 1)


def band_powers(blocks: Blocks) -> NDArray:
    """(steps, bands), 3 MB for an hour."""
    found, held, done, first = [np.zeros((0, len(_BAND_EDGES) - 1))], np.zeros(0, np.float32), 0, 0
    for block, rate in blocks:
        held, size = np.concatenate([held, block]), max(rate // _RATE, 1)
        count = (first + len(held)) * _RATE // rate - done
        if count > 0:
            starts = (done + np.arange(count + 1)) * rate // _RATE - first
            frames = held[starts[:-1, None] + np.arange(size)] * np.hanning(size).astype(np.float32)
            bands = np.searchsorted(_BAND_EDGES, scipy.fft.rfftfreq(size, 1 / rate), "right") - 1
            members = bands[:, None] == np.arange(len(_BAND_EDGES) - 1)
            found.append(np.square(np.abs(scipy.fft.rfft(frames))) @ members / size**2)
            held, done, first = held[starts[-1] :], done + count, first + int(starts[-1])
    return np.concatenate(found)


def _split(start: int, end: int, loudness: NDArray) -> Iterator[tuple[int, int]]:
    """At the quietest places that leave no piece much shorter than the longest allowed."""
    longest = _steps(_LONGEST)
    while end - start > longest:
        low, high = start + longest // 4, min(start + longest, end - longest // 4)
        yield start, (start := low + int(loudness[low:high].argmin()))
    yield start, end


def speech_spans(powers: NDArray, start: float = 0.0, end: float | None = None) -> list[Span]:
    """The seconds of each piece of speech in a region, from its recording's ``band_powers``."""
    first = math.ceil(start * _RATE)
    powers = powers[first : None if end is None else int(end * _RATE)]
    if not len(powers):
        return []
    powers = scipy.ndimage.uniform_filter1d(powers, _steps(_SMOOTHING), 0).clip(min=0)
    floor = np.quantile(powers.sum(1), 0.99) * 10 ** (-_RANGE_DB / 10) + 1e-11
    # A band that holds little but leakage from the others must not count.
    levels = 10 * np.log10(powers + floor + 1e-3 * powers.sum(1, keepdims=True))
    mean, square = (
        scipy.ndimage.uniform_filter1d(x, _steps(_WINDOW), 0) for x in (levels, levels**2)
    )
    speech = (square - mean**2).max(1) > _LEAST_SPREAD_DB**2
    speech = scipy.ndimage.binary_dilation(speech, iterations=_steps(_MARGIN))
    speech |= scipy.ndimage.binary_closing(speech, np.ones(_steps(_LEAST_GAP)))
    loudness = scipy.ndimage.uniform_filter1d(levels.mean(1), _steps(_PAUSE))
    return [
        ((first + low) / _RATE, (first + high) / _RATE)
        for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(speech)[0])
        if run.stop - run.start >= _steps(_SHORTEST)
        for low, high in _split(run.start, run.stop, loudness)
    ]


def is_long(blocks: Blocks) -> bool:
    seconds = 0.0
    return any((seconds := seconds + len(block) / rate) > LONG_SECONDS for block, rate in blocks)


def pieces(blocks: Callable[[], Blocks]) -> Iterator[tuple[float, NDArray, int]]:
    """Each piece of speech's start in seconds, samples and rate. The recording is read twice."""
    yield from cut(blocks(), speech_spans(band_powers(blocks())))


def cut(blocks: Blocks, spans: Sequence[Span]) -> Iterator[tuple[float, NDArray, int]]:
    """The start in seconds, the samples and the rate of each of some spans, which are in order."""
    left, held, first = [*reversed(spans)], np.zeros(0, np.float32), 0
    for block, rate in blocks:
        held = np.concatenate([held, block])
        while left and round(left[-1][1] * rate) <= first + len(held):
            start, end = left.pop()
            yield start, held[round(start * rate) - first : round(end * rate) - first], rate
        if not left:
            return
        passed = min(round(left[-1][0] * rate) - first, len(held))
        held, first = held[passed:], first + passed
