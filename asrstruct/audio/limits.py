"""Refusing audio whose rate or length is absurd, before it can exhaust memory."""

from __future__ import annotations

from asrstruct.errors import InputError
from asrstruct.io import limits


def check_rate(rate: float, name: str) -> None:
    lowest, highest = limits.SAMPLE_RATES[0], limits.SAMPLE_RATES[-1]
    if not lowest <= rate <= highest:
        raise InputError(f"{name}: {rate} Hz is not a sample rate from {lowest} to {highest} Hz")


def check_length(samples: int, rate: int, file_size: int, name: str) -> None:
    """``samples`` are those of one channel: all of them, or those decoded so far."""
    check_rate(rate, name)
    if samples > max(limits.PACKING_STRETCH, limits.SAMPLES_PER_BYTE * file_size):
        raise InputError(
            f"{name}: damaged, or packed beyond the limit of {limits.SAMPLES_PER_BYTE} samples for "
            f"a byte: its {file_size} bytes claim {samples} samples or more"
        )
    if samples > limits.AUDIO_HOURS * 3600 * rate:
        raise InputError(f"{name}: lasts longer than the limit of {limits.AUDIO_HOURS} hours")


def check_held(samples: int, name: str) -> None:
    """``samples`` are those of all channels."""
    if samples > limits.SAMPLES_IN_MEMORY:
        raise InputError(
            f"{name}: has more than the limit of {limits.SAMPLES_IN_MEMORY:,} samples that are "
            "read at once; cut it into parts"
        )
