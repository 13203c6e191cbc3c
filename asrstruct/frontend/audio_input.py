"""A file or an array, as the samples that a model hears."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.audio import vad
from asrstruct.audio.bandwidth import MUCH_LESS, band_energies, bandwidth
from asrstruct.audio.htk_parameters import ParameterKind
from asrstruct.audio.limits import check_rate
from asrstruct.audio.reader import AudioReader, AudioSource
from asrstruct.audio.resampling import resample
from asrstruct.audio.silence import is_silent
from asrstruct.errors import InputError
from asrstruct.frontend.precomputed import given_frames

Audio = str | Path | NDArray | Tensor

_logger = logging.getLogger(__name__)
_FAINTEST, _FAINT, _USUAL_PEAK = 2.0**-20, 2.0**-8, 0.25
_FINE_STEP = 2.0**-19  # a step of 16-bit audio is larger, even with eight channels averaged


def faint_gain(blocks: vad.Blocks) -> float:
    """What brings up audio that is faint but finely stored, which would pass for silence."""
    peak, is_fine = 0.0, False
    for block, _ in blocks:
        if (peak := max(peak, float(np.abs(block).max(initial=0)))) >= _FAINT:
            return 1.0
        is_fine = is_fine or bool((np.diff(np.unique(block)) < _FINE_STEP).any())
    return _USUAL_PEAK / peak if is_fine and peak > _FAINTEST else 1.0


def model_input(samples: NDArray, rate: int, model_rate: int) -> NDArray:
    """One utterance as a model takes it: brought up if it is faint, resampled, within [-1, 1]."""
    samples = resample(faint_gain([(samples, rate)]) * samples, rate, model_rate)
    return samples / np.abs(samples).max(initial=np.float32(1))


def read_input(reader: AudioReader, source: AudioSource, model_rate: int) -> NDArray:
    """``model_input`` of a source, or the frames of a feature file."""
    samples, rate = reader.read(source)
    if samples.ndim == 2:
        return reader.read(source, model_rate)[0]
    return model_input(samples, rate, model_rate)


class AudioInput:
    """Gives mono samples at ``rate``, and warns once of each file that has too little bandwidth.

    ``trained_on`` is the bandwidth of the model's training speech in Hz, if that is known. A model
    that was trained on ``given`` features hears their frames, uncut.
    """

    def __init__(
        self, rate: int, trained_on: float | None, given: ParameterKind | None = None
    ) -> None:
        self._given = given
        self._rate, self._expected = rate, min(trained_on or rate / 2, rate / 2)
        self._warned_of: set[str] = set()

    def whole(self, audio: Audio, sample_rate: int | None) -> NDArray:
        if (frames := given_frames(audio, self._given)) is not None:
            return frames
        is_file = isinstance(audio, str | Path)
        if isinstance(audio, str | Path):
            samples, rate = AudioReader().read(str(audio))
        else:
            samples, rate = checked_samples(audio, sample_rate)
        if not is_silent(found := model_input(samples, rate, self._rate), self._rate):
            energies = band_energies(faint_gain([(samples, rate)]) * samples, rate)
            self.judge(energies, rate, str(audio) if is_file else "the samples")
        return found

    def pieces(self, audio: Audio, sample_rate: int | None) -> Iterator[tuple[float, NDArray]]:
        """Each piece's start in seconds, and its samples. A short recording is one piece."""
        if (frames := given_frames(audio, self._given)) is not None:
            yield 0.0, frames
            return
        whole = None if isinstance(audio, str | Path) else self.whole(audio, sample_rate)

        def blocks() -> vad.Blocks:
            if whole is None:
                return AudioReader().blocks(str(audio))
            return ((x, self._rate) for x in np.array_split(whole, len(whole) // 2**18 + 1))

        if not vad.is_long(blocks()):
            yield 0.0, self.whole(audio, sample_rate) if whole is None else whole
            return
        gain, energies = faint_gain(blocks()), []
        for start, samples, rate in vad.pieces(lambda: ((gain * x, r) for x, r in blocks())):
            energies.append(band_energies(samples, rate))
            yield start, model_input(samples / gain, rate, self._rate)
        if energies and whole is None:
            self.judge(np.sum(energies, 0), rate, str(audio))

    def judge(self, energies: NDArray, rate: int, name: str) -> None:
        """Warn if audio with these ``band_energies`` has too little bandwidth."""
        found = bandwidth(energies, rate)
        if found < MUCH_LESS * self._expected and name not in self._warned_of:
            self._warned_of.add(name)
            _logger.warning(
                "%s: the sound reaches only about %.1f kHz, but the model was trained on a "
                "bandwidth of %.1f kHz; expect more errors",
                *(name, found / 1000, self._expected / 1000),
            )


def checked_samples(audio: NDArray | Tensor, rate: int | None) -> tuple[NDArray, int]:
    samples = torch.as_tensor(audio).detach().cpu().float().numpy()
    if rate is None or rate <= 0:
        raise InputError("samples need their sample_rate, a positive number")
    check_rate(rate, "sample_rate")
    if samples.ndim != 1 or not np.isfinite(samples).all():
        raise InputError(f"samples must be finite and mono; their shape is {samples.shape}")
    return samples, round(rate)
