"""MFCC and filterbank features as HTK's HCopy computes them, for models that HTK trained."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.audio.resampling import import_torchaudio
from asrstruct.errors import InputError
from asrstruct.frontend.base import FrontEnd
from asrstruct.io.text import read_lines

_TICKS = 1e7  # in a second
_REFUSED = ("WARPFREQ", "CMEANDIR", "VARSCALEDIR", "SIMPLEDIFFS", "V1COMPAT", "MATTRANFN")


@dataclass(frozen=True)
class HtkFeatures(FrontEnd):
    """``kind`` is as MFCC_D_A_0. The other fields are HTK's settings, with its defaults."""

    kind: str
    targetrate: float = 100000.0
    windowsize: float = 256000.0
    usehamming: bool = True
    preemcoef: float = 0.97
    zmeansource: bool = False
    usepower: bool = False
    numchans: int = 20
    lofreq: float = -1.0
    hifreq: float = -1.0
    numceps: int = 12
    ceplifter: int = 22
    rawenergy: bool = True
    enormalise: bool = True
    escale: float = 0.1
    silfloor: float = 50.0
    deltawindow: int = 2
    accwindow: int = 2
    thirdwindow: int = 2

    def __post_init__(self) -> None:
        base, *qualifiers = self.kind.split("_")
        if base not in ("MFCC", "FBANK") or not {*qualifiers} <= {*"0EZDATCK"}:
            raise InputError(
                f"HTK features {self.kind or 'of no stated kind'} cannot be computed; MFCC and "
                "FBANK can, with _0, _E, _Z, _D, _A and _T"
            )
        sizes = (self.numchans, self.numceps, self.deltawindow, self.accwindow, self.thirdwindow)
        if min(*sizes, *self._samples) < 1:
            raise InputError("HTK features: sizes and rates must be positive")

    @classmethod
    def read(cls, config: str | Path | None, sample_rate: int, kind: str) -> HtkFeatures:
        """From an HCopy configuration. Settings that change no feature are ignored."""
        defaults: dict[str, Any] = {field.name: field.default for field in fields(cls)[2:]}
        settings: dict[str, Any] = {}
        for number, line in read_lines(config) if config else ():
            name, _, value = (part.strip() for part in line.partition("#")[0].partition("="))
            name, value = name.rpartition(":")[2].strip().upper(), value.strip("'\"").upper()
            if name in _REFUSED and value not in ("F", "FALSE", "1.0"):
                raise InputError(f"{config}:{number}: {name} is not supported")
            if (default := defaults.get(name.lower())) is None:
                continue
            try:
                if isinstance(default, bool):
                    settings[name.lower()] = {"T": 1, "TRUE": 1, "F": 0, "FALSE": 0}[value] == 1
                else:
                    settings[name.lower()] = type(default)(float(value))
                    int(float(value))  # refuses NaN and infinity
            except (KeyError, ValueError, OverflowError):
                raise InputError(f"{config}:{number}: {name} cannot be '{value}'") from None
        return cls(sample_rate, kind, **settings)

    def _has(self, qualifier: str) -> bool:
        return qualifier in self.kind.split("_")[1:]

    @property
    def _samples(self) -> tuple[int, int]:
        """In a window, and from one to the next."""
        window, shift = (x * self.sample_rate / _TICKS for x in (self.windowsize, self.targetrate))
        return int(window + 1e-6), int(shift + 1e-6)

    @property
    def dim(self) -> int:
        statics = self.numceps + self._has("0") if self.kind.startswith("MFCC") else self.numchans
        return (statics + self._has("E")) * (1 + sum(map(self._has, "DAT")))

    @property
    def frame_rate(self) -> float:
        return self.sample_rate / self._samples[1]

    @property
    def label(self) -> str:
        return "HTK"

    def _filters(self, fft_size: int) -> Tensor:
        def mel(hertz: Tensor) -> Tensor:
            return 1127 * (hertz / 700).log1p()

        band = [max(self.lofreq, 0), self.hifreq if self.hifreq >= 0 else self.sample_rate / 2]
        low, high = mel(torch.tensor(band).double())
        bins = mel(torch.arange(fft_size // 2 + 1).double() * self.sample_rate / fft_size)
        places = (bins - low) / (high - low) * (self.numchans + 1)
        return (1 - (places[:, None] - torch.arange(1, self.numchans + 1)).abs()).clamp(min=0)

    def _cepstra(self, energies: Tensor) -> Tensor:
        orders = torch.tensor([*range(1, self.numceps + 1), *[0] * self._has("0")]).double()
        middles = (torch.arange(self.numchans).double() + 0.5) / self.numchans
        lifter = 1 + self.ceplifter / 2 * (math.pi * orders / max(self.ceplifter, 1)).sin()
        cosines = (math.pi * middles[:, None] * orders).cos()
        return energies @ cosines * math.sqrt(2 / self.numchans) * lifter

    def compute(self, samples: NDArray) -> Tensor:
        window, shift = self._samples
        if len(samples) < window:
            return torch.zeros(0, self.dim)
        raw = torch.from_numpy(32768 * np.asarray(samples, np.float64)).unfold(0, window, shift)
        raw = raw - raw.mean(1, keepdim=True) * self.zmeansource
        frames = raw - self.preemcoef * torch.cat([raw[:, :1], raw[:, :-1]], 1)
        if self.usehamming:
            frames = frames * torch.hamming_window(window, periodic=False)
        fft_size = 1 << (window - 1).bit_length()
        spectrum = torch.fft.rfft(frames, fft_size).abs() ** (1 + self.usepower)
        statics = (spectrum @ self._filters(fft_size)).clamp(min=1.0).log()
        if self.kind.startswith("MFCC"):
            statics = self._cepstra(statics)
        statics = statics - statics.mean(0) * self._has("Z")
        if self._has("E"):
            energy = (raw if self.rawenergy else frames).square().sum(1).clamp(min=1.0).log()
            if self.enormalise:
                below = (energy.max() - energy).clamp(max=self.silfloor * math.log(10) / 10)
                energy = 1 - self.escale * below
            statics = torch.cat([statics, energy[:, None]], 1)
        orders, deltas = [statics.T], import_torchaudio().functional.compute_deltas
        reaches = (self.deltawindow, self.accwindow, self.thirdwindow)
        for qualifier, reach in zip("DAT", reaches, strict=True):
            if self._has(qualifier):
                orders.append(deltas(orders[-1], 2 * reach + 1))
        return torch.cat(orders).T.float().contiguous()
