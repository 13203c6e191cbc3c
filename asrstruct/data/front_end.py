"""The interface of whatever turns samples into frames."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

import torch
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class FrontEnd(ABC):
    """Subclasses are dataclasses of JSON values, which identify the frames that they compute."""

    sample_rate: int

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of values in a frame."""

    @property
    @abstractmethod
    def frame_rate(self) -> float:
        """Frames in a second."""

    @property
    @abstractmethod
    def label(self) -> str:
        """A word for progress messages."""

    @abstractmethod
    def compute(self, samples: NDArray) -> Tensor:
        """Float32 frames (frames, dim), on the CPU, of mono samples at ``sample_rate``."""

    def use(self, device: torch.device) -> None:  # noqa: B027
        """Compute on this device, if there is a choice."""

    def save(self, folder: Path) -> None:  # noqa: B027
        """Write what the fields do not hold, if anything, to a folder that does not yet exist."""

    def open(self, folder: Path) -> None:  # noqa: B027
        """Take up what ``save`` wrote."""
