"""The interface of whatever turns samples into frames."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.audio.htk_parameters import EMISSIONS, ParameterKind
from asrstruct.audio.resampling import resample
from asrstruct.errors import InputError
from asrstruct.io.registry import class_name, find_class
from asrstruct.text.ctc_tokens import CtcTokens

_SPECTRAL = "asrstruct.data.features.FeatureConfig"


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

    @property
    def given(self) -> ParameterKind | None:
        """The features that it takes in place of samples, if any."""
        return None

    @property
    def tokens(self) -> CtcTokens | None:
        """What a frame's first values stand for, if they are a CTC model's log-posteriors."""
        return None

    @property
    def halves(self) -> int:
        """How many of a frame's last values are exact in float16, and can be stored so."""
        return 0

    def compute_at(self, samples: NDArray, sample_rate: int) -> Tensor:
        plain = self.given if samples.ndim == 2 else None
        require_input(getattr(samples, "kind", plain), self.given)
        return self.compute(resample(samples, sample_rate, self.sample_rate))

    def for_speaker(self, recordings: Sequence[NDArray], sample_rate: int) -> FrontEnd:
        """One that has adapted to these recordings, if this one adapts to each by itself."""
        return self

    def use(self, device: torch.device) -> None:  # noqa: B027
        """Compute on this device, if there is a choice."""

    def save(self, folder: Path) -> None:  # noqa: B027
        """Write what the fields do not hold, if anything, to a folder that does not yet exist."""

    def open(self, folder: Path) -> None:  # noqa: B027
        """Take up what ``save`` wrote."""


def _named(kind: ParameterKind | None) -> str:
    if kind is not None and kind.name == EMISSIONS:
        return f"the emissions of {kind.dim} tokens (.npy, .safetensors, .ark or .scp)"
    return f"HTK features {kind}" if kind else "audio"


def require_input(
    found: ParameterKind | None, expected: ParameterKind | None, prefix: str = ""
) -> None:
    """Refuse what a model was not trained on. None stands for audio."""
    if found != expected:
        have, want = (_named(kind) for kind in (found, expected))
        raise InputError(f"{prefix}the model takes {want}, not {have}")


def describe_front_end(front_end: FrontEnd) -> dict[str, Any]:
    return {"front_end": class_name(front_end), "features": asdict(front_end)}


def restore_front_end(description: Mapping[str, Any], files: Path | None) -> FrontEnd:
    """The front end that gave this description, and was saved in ``files``."""
    kind = find_class(description.get("front_end", _SPECTRAL), FrontEnd)
    front_end = kind(**description["features"])
    if files is not None:
        front_end.open(files)
    return front_end
