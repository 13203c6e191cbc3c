"""Perceptual linear prediction: the cepstrum of an all-pole fit to the loudness spectrum."""

from __future__ import annotations

import math

import torch
from torch import Tensor

_LOUDNESS_POWER = 1 / 3


def equal_loudness(hertz: Tensor) -> Tensor:
    """The ear's relative sensitivity to power at these frequencies."""
    square = hertz.double().square()
    return (square / (square + 1.6e5)).square() * (square + 1.44e6) / (square + 9.61e6)


def plp_cepstra(log_energies: Tensor, centres: Tensor, count: int) -> Tensor:
    """(frames, count) from log energies (frames, filters) of filters at ``centres`` Hz.

    The all-pole model has order ``count - 1``. The first value is the log of its residual power.
    """
    logs = _LOUDNESS_POWER * (log_energies.double() + equal_loudness(centres).log())
    level = logs.amax(1, keepdim=True)
    loudness = (logs - level).exp()
    # The outermost filters also stand for 0 Hz and for the Nyquist frequency.
    spectrum = torch.cat([loudness[:, :1], loudness, loudness[:, -1:]], 1)
    correlations = torch.fft.irfft(spectrum)[:, :count]

    predictor, error = correlations[:, :0], correlations[:, :1]
    for order in range(1, count):
        predicted = (predictor * correlations[:, 1:order].flip(1)).sum(1, keepdim=True)
        reflection = (correlations[:, order, None] - predicted) / error
        predictor = torch.cat([predictor - reflection * predictor.flip(1), reflection], 1)
        error = error * (1 - reflection.square()).clamp(min=math.ulp(1.0))

    cepstra = predictor.clone()
    for n in range(2, count):
        earlier = cepstra[:, : n - 1] * torch.arange(1, n) / n
        cepstra[:, n - 1] += (earlier * predictor[:, : n - 1].flip(1)).sum(1)
    return torch.cat([error.log() + level, cepstra], 1).float()
