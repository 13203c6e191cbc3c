"""MFCC, PLP and log mel filterbank features, with Kaldi's framing, window, filters and lifter."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from asrstruct.audio.resampling import import_torchaudio
from asrstruct.errors import InputError
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.plp import plp_cepstra

FRAME_RATE = 100
FEATURE_VERSION = 3  # part of every cache key: raise it when the values computed here change

_WINDOW_MS = 25
_PRE_EMPHASIS = 0.97
_LOWEST_HZ = 20.0
_LIFTER = 22
_CHUNK = 2048  # frames analysed at a time
_NOISE_FRAMES = 1009

# Powers, relative to the utterance's speech level.
_DITHER = 1e-7
_DIGITAL_SILENCE = 1e-9
_LOUDEST_BACKGROUND = 1e-3


@dataclass(frozen=True)
class FeatureConfig(FrontEnd):
    """What ``compute_features`` computes.

    ``kind`` is ``mfcc`` or ``plp`` (``num_ceps`` cepstra, c0 among them), or ``fbank``. ``deltas``
    is the number of derivatives to append. ``normalize`` is ``mean``, ``mean_variance``, ``none``
    or ``level``, which takes out the utterance's loudness alone.
    """

    kind: str = "mfcc"
    num_filters: int = 23
    num_ceps: int = 13
    deltas: int = 2
    normalize: str = "mean"

    def __post_init__(self) -> None:
        problems = []
        choices = {
            "kind": ("mfcc", "fbank", "plp"),
            "normalize": ("mean", "mean_variance", "level", "none"),
        }
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in allowed:
                problems.append(f"{name} must be one of {', '.join(allowed)}, not {value!r}")
        minima = {"sample_rate": 1000, "num_filters": 4, "num_ceps": 1, "deltas": 0}
        for name, least in minima.items():
            if type(value := getattr(self, name)) is not int or value < least:
                problems.append(f"{name} must be a whole number of at least {least}, not {value!r}")
        if not problems:
            if self.kind != "fbank" and self.num_ceps > self.num_filters:
                problems.append(f"num_ceps={self.num_ceps} exceeds num_filters={self.num_filters}")
            if self.num_filters > (most := _max_filters(self.sample_rate)):
                problems.append(f"num_filters must be at most {most} at {self.sample_rate} Hz")
        if problems:
            raise InputError([f"features: {problem}" for problem in problems])

    @property
    def dim(self) -> int:
        """The number of values in a frame."""
        return (self.num_filters if self.kind == "fbank" else self.num_ceps) * (1 + self.deltas)

    @property
    def frame_rate(self) -> float:
        return FRAME_RATE

    @property
    def label(self) -> str:
        return self.kind

    @property
    def cosines(self) -> Tensor:
        """(filters, num_ceps): what takes log energies to MFCCs."""
        return _analyser(self).cepstra

    def compute(self, samples: np.ndarray) -> Tensor:
        return compute_features(samples, self)


def compute_features(samples: np.ndarray | Tensor, config: FeatureConfig) -> Tensor:
    """Float32 features (frames, dim) of mono samples at ``config.sample_rate``.

    Frame t covers 25 ms from t / 100 s, and only whole frames count. Statics come first, then
    each order of deltas. Every threshold and the fixed dither are relative to the utterance's
    speech level, so that a change of gain only shifts the log energies. Frames of digital silence
    take the spectrum of the utterance's background, and stay out of the normalising statistics.
    """
    if not isinstance(samples, Tensor):
        samples = torch.from_numpy(np.array(samples, dtype=np.float32))
    if samples.ndim != 1:
        raise InputError(f"expected mono samples along one axis, not shape {tuple(samples.shape)}")
    analyser = _analyser(config)
    if len(samples) < len(analyser.window):
        return torch.zeros(0, config.dim)
    waveform = samples.detach().to("cpu", torch.float32)
    peak = float(waveform.abs().max()) or 1.0
    if not math.isfinite(peak):
        raise InputError("the audio holds NaN or infinite samples")

    energies, power = analyser.analyse(waveform / peak)
    # A waveform with a peak of 1 and less power than this is a constant.
    level = max(float(power[power >= power.max() / 100].mean()), 1e-9)
    silent = _find_silence(power / level)
    noise = analyser.noise[torch.arange(len(power)) % _NOISE_FRAMES]
    if silent.any():
        fluctuation = noise / analyser.noise.mean(0)
        energies = _fill_silence(energies, power / level, silent, fluctuation)
    gain = -math.log(level) if config.normalize == "level" else 2 * math.log(peak)
    features = (energies + level * _DITHER * noise).log() + gain

    if config.kind == "mfcc":
        features = features @ analyser.cepstra
    elif config.kind == "plp":
        features = plp_cepstra(features, analyser.centres, config.num_ceps) * analyser.lifter
    if config.normalize.startswith("mean"):
        features = features - features[~silent].mean(0)
    orders = [features.T]
    for _ in range(config.deltas):
        orders.append(import_torchaudio().functional.compute_deltas(orders[-1]))
    features = torch.cat(orders).T.contiguous()
    if config.normalize == "mean_variance":
        features = features / features[~silent].std(0, correction=0).clamp(min=1e-2)
    return features


def _find_silence(power: Tensor) -> Tensor:
    """Which frames overlap digital silence; none, if that would leave no others."""
    overlap = _WINDOW_MS * FRAME_RATE // 1000
    inside = (power < _DIGITAL_SILENCE).float()
    silent = torch.max_pool1d(inside[None], 2 * overlap + 1, 1, overlap)[0] > 0
    return silent & ~silent.all()


def _fill_silence(energies: Tensor, power: Tensor, silent: Tensor, fluctuation: Tensor) -> Tensor:
    """Raise the (frames, filters) energies of the silent frames to the background's.

    The background is the mean spectrum of the quietest fifth of the other frames, turned down if
    those are speech. ``power`` (frames,) is relative to the speech level.
    """
    others = power[~silent]
    quietest = ~silent & (power <= others.kthvalue(len(others) // 5 + 1).values)
    gain = min(1.0, _LOUDEST_BACKGROUND / float(power[quietest].mean()))
    background = gain * energies[quietest].mean(0) * fluctuation
    return torch.where(silent[:, None], torch.maximum(energies, background), energies)


class _Analyser:
    """The window, filters, cosine transform and dither of one configuration."""

    def __init__(self, config: FeatureConfig) -> None:
        torchaudio = import_torchaudio()
        self.rate = config.sample_rate
        length, self.fft_size = _window_sizes(self.rate)
        self.window = torch.hann_window(length, periodic=False).pow(0.85)
        filters, centres = torchaudio.compliance.kaldi.get_mel_banks(
            config.num_filters, self.fft_size, self.rate, _LOWEST_HZ, 0.0, 100.0, -500.0, 1.0
        )
        self.filters = torch.nn.functional.pad(filters, (0, 1)).T.contiguous()
        self.centres = centres.flatten()
        orders = torch.arange(config.num_ceps)
        self.lifter = 1 + _LIFTER / 2 * torch.sin(math.pi * orders / _LIFTER)
        cosines = torchaudio.functional.create_dct(config.num_ceps, config.num_filters, "ortho")
        self.cepstra = cosines * self.lifter
        # RandomState's stream is frozen, so the dither is the same under every NumPy version.
        white = np.random.RandomState(0).randn(_NOISE_FRAMES * self.rate // FRAME_RATE + length)
        self.noise = self.analyse(torch.from_numpy(white).float())[0]

    def analyse(self, waveform: Tensor) -> tuple[Tensor, Tensor]:
        """Mel energies (frames, filters), and the power (frames,) before pre-emphasis."""
        windows = waveform.unfold(0, len(self.window), 1)
        count = (len(windows) - 1) * FRAME_RATE // self.rate + 1
        energies, power = [], []
        for starts in (torch.arange(count) * self.rate // FRAME_RATE).split(_CHUNK):
            frames = windows.index_select(0, starts)
            frames = frames - frames.mean(1, keepdim=True)
            power.append(frames.square().mean(1))
            previous = torch.cat([frames[:, :1], frames[:, :-1]], 1)
            frames = frames.sub_(previous, alpha=_PRE_EMPHASIS).mul_(self.window)
            spectrum = torch.fft.rfft(frames, self.fft_size)
            energies.append((spectrum.real.square() + spectrum.imag.square()) @ self.filters)
        return torch.cat(energies), torch.cat(power)


_analyser = lru_cache(maxsize=8)(_Analyser)


def _window_sizes(sample_rate: int) -> tuple[int, int]:
    length = sample_rate * _WINDOW_MS // 1000
    return length, 1 << (length - 1).bit_length()


def _max_filters(sample_rate: int) -> int:
    """The most mel filters for which even the narrowest is wider than one FFT bin."""
    bin_hz = sample_rate / _window_sizes(sample_rate)[1]
    low, next_bin, high = (
        math.log1p(hz / 700) for hz in (_LOWEST_HZ, _LOWEST_HZ + bin_hz, sample_rate / 2)
    )
    return int(2 * (high - low) / (next_bin - low)) - 1
