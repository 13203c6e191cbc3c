"""Changing the sample rate, with torchaudio."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from asrstruct.errors import InputError

_MAX_RATIO_TERM = 2000  # the resampling filter's size is the product of the ratio's terms


def import_torchaudio() -> Any:
    """The module, imported at first use since that is slow, and fails beside the wrong torch."""
    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        raise InputError(
            f"torchaudio cannot be imported ({str(error).strip().splitlines()[0]}). It must match "
            "the installed torch: pip install --force-reinstall torch torchaudio"
        ) from None
    return torchaudio


def resample(samples: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Float32 samples at ``to_rate``, by windowed-sinc interpolation along the last axis."""
    if from_rate == to_rate or samples.size == 0:
        return np.asarray(samples, dtype=np.float32)
    import torch

    ratio = Fraction(to_rate, from_rate).limit_denominator(_MAX_RATIO_TERM)
    waveform = torch.from_numpy(np.array(samples, dtype=np.float32))
    convert = import_torchaudio().functional.resample
    return convert(waveform, ratio.denominator, ratio.numerator, lowpass_filter_width=32).numpy()
