"""A stand-in for a front end, with which ``check`` reads all the audio and keeps no features."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.pretrained import PretrainedFeatures


@dataclass(frozen=True)
class FrameCounts(FrontEnd):
    """Gives a zero for each frame of ``source``, or with none for each frame at ``rate``."""

    sample_rate: int
    rate: float
    source: FrontEnd | None

    @classmethod
    def of(cls, front_end: FrontEnd) -> FrameCounts:
        """A pretrained network is not run, since that takes most of a run's time."""
        source = None if isinstance(front_end, PretrainedFeatures) else front_end
        return cls(front_end.sample_rate, front_end.frame_rate, source)

    @property
    def dim(self) -> int:
        return 1

    @property
    def frame_rate(self) -> float:
        return self.rate

    @property
    def label(self) -> str:
        return "trial"

    def compute(self, samples: NDArray) -> Tensor:
        if self.source is None:
            return torch.zeros(int(len(samples) * self.rate / self.sample_rate), 1)
        return torch.zeros(len(self.source.compute(samples)), 1)
