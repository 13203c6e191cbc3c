"""Adding noise to speech at a given signal-to-noise ratio, through a channel.

The SNR is the ratio of two *active* powers: the speech's, and that of the very stretch of noise
that is added, both after the channel. So pauses do not lower the level of the speech, and the
gaps between a dog's barks do not make the barks louder.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

Samples = NDArray[np.floating]

SAMPLE_RATE = 8000
ACTIVE_RANGE_DB = 30.0

_FRAME_RATE = 50
_SILENT_RANGE_DB = 40.0
_SILENCE_KEPT_FRAMES = 12
_QUIET_EXCERPT_DB = 10.0
_EXCERPT_DRAWS = 20


def butterworth(
    order: int, hertz: float | tuple[float, float], kind: str, rate: int = SAMPLE_RATE
) -> Samples:
    """A filter, as second-order sections."""
    return signal.butter(order, hertz, kind, fs=rate, output="sos")


CHANNELS = {
    # The telephone band, with a response that rises across it as a handset's does.
    "telephone": np.vstack(
        [butterworth(4, (300, 3400), "bandpass"), butterworth(1, 1000, "highpass")]
    ),
    # A covered microphone: the response falls from 700 Hz.
    "muffled": np.vstack([butterworth(2, 120, "highpass"), butterworth(1, 700, "lowpass")]),
}


def power_ratio(decibels: float) -> float:
    """The ratio of powers that a number of decibels stands for."""
    return 10 ** (decibels / 10)


def _frame_powers(samples: Samples, rate: int) -> Samples:
    frame = rate // _FRAME_RATE
    padded = np.zeros(max(1, -(-len(samples) // frame)) * frame)
    padded[: len(samples)] = samples
    return np.square(padded).reshape(-1, frame).mean(axis=1)


def active_power(samples: Samples, rate: int = SAMPLE_RATE) -> float:
    """The mean power of the 20 ms frames that are within 30 dB of the loudest."""
    powers = _frame_powers(samples, rate)
    return float(powers[powers >= powers.max() / power_ratio(ACTIVE_RANGE_DB)].mean())


def remove_rumble(samples: Samples, rate: int = SAMPLE_RATE) -> Samples:
    """Take out the offset and what lies below 60 Hz: it has power, but masks no speech."""
    sections = butterworth(2, 60, "highpass", rate)
    return signal.sosfilt(sections, samples - samples.mean()).astype(np.float32)


def fade(samples: Samples, length: int = SAMPLE_RATE // 250) -> Samples:
    """Ramp both ends, so that joining the samples to others makes no click."""
    position = np.arange(len(samples))
    ramp = np.minimum(1.0, (np.minimum(position, position[::-1]) + 1) / length)
    return (samples * ramp).astype(np.float32)


@dataclass(frozen=True, eq=False)
class NoiseClip:
    """A noise that is played in a loop."""

    name: str
    samples: Samples
    rate: int = SAMPLE_RATE

    @classmethod
    def from_audio(cls, name: str, samples: Samples, rate: int = SAMPLE_RATE) -> NoiseClip:
        """A clip whose silences are cut to half a second, so that speech cannot hide in them."""
        samples = remove_rumble(samples, rate)
        powers = _frame_powers(samples, rate)
        sounding = powers >= powers.max() / power_ratio(_SILENT_RANGE_DB)
        kept = ndimage.binary_dilation(sounding, iterations=_SILENCE_KEPT_FRAMES)
        return cls(name, fade(samples[np.repeat(kept, rate // _FRAME_RATE)[: len(samples)]]), rate)

    @cached_property
    def power(self) -> float:
        return active_power(self.samples, self.rate)

    def excerpt(self, length: int, rng: np.random.Generator) -> Samples:
        """A random stretch that holds some of the noise itself, not only the hiss behind it."""
        for start in rng.integers(len(self.samples), size=_EXCERPT_DRAWS):
            excerpt = self._looped(int(start), length)
            if active_power(excerpt, self.rate) >= self.power / power_ratio(_QUIET_EXCERPT_DB):
                return excerpt
        return self._looped(int(np.abs(self.samples).argmax()) - length // 2, length)

    def _looped(self, start: int, length: int) -> Samples:
        return self.samples[np.arange(start, start + length) % len(self.samples)]


def add_noise(
    speech: Samples, noise: Samples, snr: float, channel: str | None = None, rate: int = SAMPLE_RATE
) -> Samples:
    """The sum of speech and noise of one length, at ``snr`` decibels.

    ``channel`` is one of CHANNELS, which are for 8 kHz.
    """
    if channel is not None:
        level = active_power(speech)
        speech, noise = signal.sosfilt(CHANNELS[channel], np.stack([speech, noise]))
        speech = speech * np.sqrt(level / active_power(speech))
    ratio = active_power(speech, rate) / active_power(noise, rate)
    return speech + noise * np.sqrt(ratio / power_ratio(snr))
