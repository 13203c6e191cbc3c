"""Noises made from random numbers, at 8 kHz. Each call gives another clip of the same type."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import signal

from asrstruct.corpora.simulation.digit_strings import Take, deal
from asrstruct.corpora.simulation.mixing import SAMPLE_RATE, Samples, butterworth

_LENGTH = 4 * SAMPLE_RATE
_TIME = np.arange(_LENGTH) / SAMPLE_RATE
_TALKERS = 6


def _unit(samples: Samples) -> Samples:
    return samples / samples.std()


def _coloured(slope: float, rng: np.random.Generator) -> Samples:
    """Noise whose power goes as frequency to the power of ``slope``, above 100 Hz."""
    hertz = np.maximum(np.fft.rfftfreq(_LENGTH, 1 / SAMPLE_RATE), 100)
    return _unit(np.fft.irfft(np.fft.rfft(rng.standard_normal(_LENGTH)) * hertz ** (slope / 2)))


def _band(low: float, high: float, rng: np.random.Generator) -> Samples:
    band = butterworth(2, (low, high), "bandpass")
    return _unit(signal.sosfilt(band, rng.standard_normal(_LENGTH)))


def _harmonics(hertz: Samples, count: int, rng: np.random.Generator) -> Samples:
    """A tone whose pitch follows ``hertz``, with random overtones."""
    phase = 2 * np.pi * np.cumsum(hertz) / SAMPLE_RATE
    orders = np.arange(1, count + 1)[:, None]
    amplitudes = rng.uniform(0.3, 1, orders.shape) / np.sqrt(orders)
    waves = np.sin(orders * phase + rng.uniform(0, 2 * np.pi, orders.shape))
    return _unit((amplitudes * waves).sum(axis=0))


def _wave(hertz: tuple[float, float], rng: np.random.Generator) -> Samples:
    """A slow sine for modulation, at a random rate in the given range."""
    return np.sin(2 * np.pi * (rng.uniform(*hertz) * _TIME + rng.random()))


def pink(rng: np.random.Generator) -> Samples:
    """Steady broadband noise."""
    return _coloured(rng.uniform(-1.3, -0.7), rng)


def hum(rng: np.random.Generator) -> Samples:
    """The buzz of a mains transformer."""
    hertz = np.full(_LENGTH, rng.uniform(100, 120))
    return _harmonics(hertz, 20, rng) + 0.2 * _coloured(-1, rng)


def clatter(rng: np.random.Generator) -> Samples:
    """Knocks at random times, each with its own pitch and decay."""
    samples = 0.05 * _coloured(-1, rng)
    for start in rng.integers(_LENGTH, size=14):
        low = rng.uniform(200, 1800)
        knock = _band(low, 2 * low, rng) * np.exp(-_TIME / rng.uniform(0.02, 0.1))
        samples = samples + rng.uniform(0.4, 1) * np.roll(knock, start)
    return samples


def wind(rng: np.random.Generator) -> Samples:
    """Low noise that comes in gusts."""
    return _coloured(rng.uniform(-2, -1.5), rng) * (1 + 0.7 * _wave((0.3, 1), rng))


def beeps(rng: np.random.Generator) -> Samples:
    """An alarm that switches on and off."""
    tone = _harmonics(np.full(_LENGTH, rng.uniform(500, 1200)), 3, rng)
    return tone * np.clip(20 * _wave((1.5, 4), rng), 0, 1) + 0.15 * _coloured(-0.5, rng)


def hiss(rng: np.random.Generator) -> Samples:
    """Steady noise in the upper band."""
    return _band(rng.uniform(800, 1500), rng.uniform(3000, 3800), rng)


def engine(rng: np.random.Generator) -> Samples:
    """A throbbing motor whose speed drifts."""
    hertz = rng.uniform(60, 90) * (1 + 0.2 * _wave((0.2, 0.5), rng))
    throb = 1 + 0.6 * _wave((8, 16), rng)
    return _harmonics(hertz, 24, rng) + 0.7 * throb * _band(150, 1200, rng)


def siren(rng: np.random.Generator) -> Samples:
    """A tone that sweeps up and down."""
    hertz = rng.uniform(650, 950) * (1 + 0.3 * _wave((0.5, 2), rng))
    return _harmonics(hertz, 3, rng) + 0.2 * _coloured(-1, rng)


def babble(takes: Sequence[Take]) -> Callable[[np.random.Generator], Samples]:
    """A source of clips in which six streams of the given takes talk at once."""

    def clip(rng: np.random.Generator) -> Samples:
        deck, samples = deal(takes, rng), np.zeros(_LENGTH)
        for _ in range(_TALKERS):
            words: list[Samples] = []
            while sum(map(len, words)) < _LENGTH:
                words.append(_unit(next(deck).samples))
            samples += np.roll(np.concatenate(words)[:_LENGTH], rng.integers(_LENGTH))
        return samples

    return clip
