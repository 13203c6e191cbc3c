"""Telling audio that cannot hold a word. Normalised features hide this, so it reads the samples."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from asrstruct.audio.htk_parameters import EMISSIONS, Frames

_SHORTEST_SECONDS = 0.1
_FEWEST_FRAMES = 10
_WINDOW_SECONDS = 0.05
_LEAST_AMPLITUDE = 2 / 32768
_LEAST_RANGE_DB = 3.0


def is_blank(samples: NDArray) -> bool:
    """Whether all of some audio stays within the rounding of 16 bits."""
    return bool(np.ptp(samples) <= 2 * _LEAST_AMPLITUDE)


def is_silent(samples: NDArray, sample_rate: int) -> bool:
    """Whether audio is under 0.1 s, is barely above 16-bit rounding, or never changes its level.

    Of given features (frames, dim), only the length tells. One frame of emissions can be a word.
    """
    if samples.ndim == 2:
        are_emissions = isinstance(samples, Frames) and samples.kind.name == EMISSIONS
        return len(samples) < (1 if are_emissions else _FEWEST_FRAMES)
    if len(samples) < _SHORTEST_SECONDS * sample_rate:
        return True
    window = round(_WINDOW_SECONDS * sample_rate)
    windows = samples[: len(samples) // window * window].reshape(-1, window).astype(np.float64)
    if windows.std(1).max() < _LEAST_AMPLITUDE:
        return True
    # Differences flatten the spectrum, without which the level of a rumble would wander.
    levels = np.stack([windows.var(1), np.diff(windows).var(1)])
    steady = levels.max(1) < levels.min(1) * 10 ** (_LEAST_RANGE_DB / 10)
    return bool(steady.all() or (steady[1] and len(windows) >= 10))
