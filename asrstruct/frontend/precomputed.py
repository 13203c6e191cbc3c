"""Frames that were computed elsewhere: HTK's features, or a CTC model's emissions."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.audio.htk_parameters import (
    EMISSIONS,
    NOMINAL_RATE,
    Frames,
    ParameterKind,
    open_parameters,
)
from asrstruct.audio.resampling import import_torchaudio
from asrstruct.errors import InputError
from asrstruct.frontend.base import FrontEnd, require_input
from asrstruct.frontend.emission_files import emission_matrix, log_posteriors
from asrstruct.frontend.token_files import open_tokens, save_tokens
from asrstruct.text.ctc_tokens import CtcTokens

LONGEST_SECONDS = 300.0
"""Of an utterance that is not cut, as frames cannot be. Aligning takes memory by the square."""


def stored_deltas(kind: ParameterKind) -> int:
    """How many orders of derivatives follow the statics."""
    qualifiers = kind.name.split("_")[1:]
    orders = sum(letter in qualifiers for letter in "DAT")
    if "N" in qualifiers or kind.dim % (1 + orders):
        raise InputError(f"features of the kind {kind} do not hold a static for each derivative")
    return orders


@dataclass(frozen=True)
class GivenFeatures(FrontEnd):
    """Its input is the frames themselves, so ``sample_rate`` is only nominal.

    ``deltas`` and ``normalize`` are as in ``FeatureConfig``. The derivatives that the files hold
    are kept, up to that order, and the others are computed.
    """

    kind: str
    size: int
    period: int
    deltas: int
    normalize: str

    @classmethod
    def of(cls, kind: ParameterKind, deltas: int, normalize: str) -> GivenFeatures:
        return cls(NOMINAL_RATE, kind.name, kind.dim, kind.period, deltas, normalize)

    @property
    def given(self) -> ParameterKind:
        return ParameterKind(self.kind, self.size, self.period)

    @property
    def _statics(self) -> int:
        return self.size // (1 + stored_deltas(self.given))

    @property
    def dim(self) -> int:
        return self._statics * (1 + self.deltas)

    @property
    def frame_rate(self) -> float:
        return self.given.frame_rate

    @property
    def label(self) -> str:
        return "given"

    def compute(self, samples: NDArray) -> Tensor:
        if not len(samples):
            return torch.zeros(0, self.dim)
        frames = torch.from_numpy(np.array(samples, np.float32))
        orders = [*frames.T.split(self._statics)][: 1 + self.deltas]
        if self.normalize.startswith("mean"):
            orders[0] = orders[0] - orders[0].mean(1, keepdim=True)
        while len(orders) <= self.deltas:
            orders.append(import_torchaudio().functional.compute_deltas(orders[-1]))
        features = torch.cat(orders).T.contiguous()
        if self.normalize == "mean_variance":
            features = features / features.std(0, correction=0).clamp(min=1e-2)
        return features


@dataclass(frozen=True)
class GivenEmissions(FrontEnd):
    """Its input is a CTC model's ``outputs`` for each frame, whose ``period`` is in 100 ns."""

    outputs: int
    period: int

    @classmethod
    def of(cls, tokens: CtcTokens, frame_rate: float) -> GivenEmissions:
        front_end = cls(NOMINAL_RATE, len(tokens.tokens), round(1e7 / frame_rate))
        vars(front_end)["_tokens"] = tokens
        return front_end

    @property
    def tokens(self) -> CtcTokens | None:
        return vars(self).get("_tokens")

    @property
    def given(self) -> ParameterKind:
        return ParameterKind(EMISSIONS, self.outputs, self.period)

    @property
    def dim(self) -> int:
        return self.outputs

    @property
    def frame_rate(self) -> float:
        return self.given.frame_rate

    @property
    def label(self) -> str:
        return "given"

    def compute(self, samples: NDArray) -> Tensor:
        return log_posteriors(samples) if len(samples) else torch.zeros(0, self.dim)

    def save(self, folder: Path) -> None:
        save_tokens(folder, self.tokens)

    def open(self, folder: Path) -> None:
        vars(self)["_tokens"] = open_tokens(folder, self.outputs)


def _require_short(seconds: float, prefix: str) -> None:
    if seconds > LONGEST_SECONDS:
        raise InputError(
            f"{prefix}lasts {seconds:.0f} s, but features cannot be cut at silences, and may "
            f"last {LONGEST_SECONDS:.0f} s; divide the file"
        )


def given_frames(
    audio: object, expected: ParameterKind | None, any_length: bool = False
) -> Frames | None:
    """The frames of a file or an array, for a model that takes ``expected``; None for audio."""
    if expected and expected.name == EMISSIONS and (found := emission_matrix(audio, expected.dim)):
        emissions = found[0].view(Frames)
        emissions.kind = expected
        if not any_length:
            _require_short(len(emissions) / expected.frame_rate, f"{found[1]}: ")
        return emissions
    file = open_parameters(audio) if isinstance(audio, str | Path) else None
    frames = audio if isinstance(audio, Frames) else None
    prefix = f"{audio}: " if isinstance(audio, str | Path) else ""
    if expected and not file and prefix and not Path(str(audio)).exists():
        raise InputError(f"{prefix}no such file")
    require_input(file.kind if file else getattr(frames, "kind", None), expected, prefix)
    if file is None:
        return frames
    if not any_length:
        _require_short(file.seconds, prefix)
    return file.read()
