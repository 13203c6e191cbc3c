"""How high a recording's content reaches, whatever rate it was saved at.

A microphone and a voice fade with frequency. A lower rate in the recording's past, a telephone line
or a codec leaves a cliff in the long-term spectrum, with next to nothing above it.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from asrstruct.audio.reader import AudioSource, read_audio
from asrstruct.errors import InputError

MUCH_LESS = 0.7
"""Below this share of a model's bandwidth, a recording gets a warning."""

_BAND_HZ, _BINS_IN_BAND = 250, 8
_CLIFF_DB, _EDGE_DB = 36.0, 15.0
_PLATEAU, _SLOPE = 4, 3  # bands: the level before the cliff, and the room for its fall
_LOWEST_CLIFF = 3000 // _BAND_HZ
_RECORDINGS, _SECONDS = 24, 30


def band_energies(samples: NDArray, rate: int) -> NDArray:
    """The energy in each band of 250 Hz. Those of a recording's pieces may be added up."""
    size = round(rate * _BINS_IN_BAND / _BAND_HZ)
    frames = samples[: len(samples) // size * size].reshape(-1, size)
    window, bins = np.kaiser(size, 10), np.zeros(size // 2 + 1)
    for first in range(0, len(frames), 256):
        some = frames[first : first + 256]
        bins += np.square(abs(np.fft.rfft((some - some.mean(1, keepdims=True)) * window))).sum(0)
    return bins[: len(bins) // _BINS_IN_BAND * _BINS_IN_BAND].reshape(-1, _BINS_IN_BAND).sum(1)


def bandwidth(energies: NDArray, rate: int) -> float:
    """In Hz: the edge of the lowest cliff in ``band_energies``, or else half the rate."""
    levels = 10 * np.log10(energies + 1e-30)
    for band in range(_LOWEST_CLIFF, len(levels) - 1):
        plateau = np.median(levels[band - _SLOPE - _PLATEAU : band - _SLOPE])
        if levels[band:].max() < plateau - _CLIFF_DB:
            return float(_BAND_HZ * (np.flatnonzero(levels > plateau - _EDGE_DB)[-1] + 1))
    return rate / 2


def training_bandwidth(sources: Sequence[AudioSource]) -> float | None:
    """What three quarters of a sample of the recordings reach; None if none can be read."""
    found = []
    for source in sources[:: len(sources) // _RECORDINGS + 1]:
        if source.end is not None:
            source = replace(source, end=min(source.end, source.start + _SECONDS))
        with suppress(InputError):  # stored features may stand in for the audio
            samples, rate = read_audio(source)
            found.append(bandwidth(band_energies(samples, rate), rate))
    return sorted(found)[len(found) // 4] if found else None
