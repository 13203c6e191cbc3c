"""The outputs of a Hugging Face CTC network, as features."""

from __future__ import annotations

import ctypes
import itertools
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.ctc_network import LAST, Network
from asrstruct.frontend.token_files import open_tokens, save_tokens
from asrstruct.text.ctc_tokens import CtcTokens

_SHORTEST_SECONDS = 0.05
# Attention is quadratic in the frames, so long audio goes through in overlapping windows.
_WINDOW_SECONDS, _CONTEXT_SECONDS = 40, 4
_PASSES, _PASSES_BETWEEN_TRIMS = itertools.count(1), 8


def _trim_heap() -> None:
    """Utterances of many lengths leave glibc's heap with gigabytes of holes, which it keeps."""
    if sys.platform == "linux" and next(_PASSES) % _PASSES_BETWEEN_TRIMS == 0:
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


@dataclass(frozen=True)
class PretrainedFeatures(FrontEnd):
    """The log-posteriors of a network's ``outputs``, then ``hidden`` values of its last layer.

    ``stride`` is the samples in a frame, and ``weights`` a digest of the network.
    """

    outputs: int
    hidden: int
    stride: int
    weights: str

    @staticmethod
    def of(
        network: Network, hidden: bool | Sequence[int], units: str | None = None
    ) -> PretrainedFeatures:
        """``hidden`` lists layers, or says whether to keep the last."""
        layers = (LAST,) * hidden if isinstance(hidden, bool) else tuple(hidden)
        rate, outputs = network.extractor.sampling_rate, network.module.config.vocab_size
        probe = np.random.RandomState(0).randn(3 * rate).astype(np.float32)
        short, long = network(probe[:rate], layers), network(probe, layers)
        stride = 2 * rate // (len(long) - len(short))
        plain = (rate, outputs, long.shape[1] - outputs, stride, network.digest())
        made = CompactFeatures(*plain, layers) if layers else PretrainedFeatures(*plain)
        vars(made).update(_network=network, _tokens=network.tokens(units))
        return made

    def in_bf16(self) -> CompactFeatures:
        made = CompactFeatures(
            **{"layers": (LAST,) * bool(self.hidden), **asdict(self), "bf16": True}
        )
        vars(made).update(_network=self.network, _tokens=self.tokens)
        return made

    @property
    def network(self) -> Network:
        return vars(self)["_network"]

    @property
    def tokens(self) -> CtcTokens | None:
        return vars(self).get("_tokens")

    @property
    def dim(self) -> int:
        return self.outputs + self.hidden

    @property
    def frame_rate(self) -> float:
        return self.sample_rate / self.stride

    @property
    def label(self) -> str:
        return "pretrained"

    def _run(self, samples: NDArray) -> Tensor:
        return self.network(samples, bool(self.hidden))

    def compute(self, samples: NDArray) -> Tensor:
        if len(samples) < _SHORTEST_SECONDS * self.sample_rate:
            return torch.zeros(0, self.dim)
        window, context = (round(s * self.frame_rate) for s in (_WINDOW_SECONDS, _CONTEXT_SECONDS))
        parts, done = list[Tensor](), 0
        while True:
            first = max(done - context, 0)
            end = (first + window) * self.stride
            frames = self._run(samples[first * self.stride : end])
            _trim_heap()
            if end >= len(samples):
                return torch.cat([*parts, frames[done - first :]])
            parts.append(frames[done - first : window - context])
            done += len(parts[-1])

    def use(self, device: torch.device) -> None:
        self.network.use(device)

    def save(self, folder: Path) -> None:
        self.network.save(folder)
        save_tokens(folder, self.tokens)

    def open(self, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: the pretrained network is missing")
        vars(self).update(_network=Network(folder), _tokens=open_tokens(folder, self.outputs))


@dataclass(frozen=True)
class CompactFeatures(PretrainedFeatures):
    """The ``hidden`` values are those of ``layers``, rounded to float16.

    With ``bf16``, the network computes in bfloat16 on the devices that have it.
    """

    layers: tuple[int, ...]
    bf16: bool = False

    def __post_init__(self) -> None:
        vars(self)["layers"] = tuple(self.layers)  # JSON gives a list, which has no hash

    @property
    def halves(self) -> int:
        return self.hidden

    def _run(self, samples: NDArray) -> Tensor:
        frames, most = self.network(samples, self.layers, self.bf16), torch.finfo(torch.half).max
        frames[:, self.outputs :] = frames[:, self.outputs :].clamp(-most, most).half()
        return frames
