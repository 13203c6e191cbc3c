"""Front ends that were learned on a corpus, and work on the frames of other front ends."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.audio.htk_parameters import ParameterKind
from asrstruct.frontend.base import FrontEnd, describe_front_end, restore_front_end
from asrstruct.io.model_folder import read_model, write_model
from asrstruct.text.ctc_tokens import CtcTokens

_Self = TypeVar("_Self", bound="DerivedFrontEnd")


@dataclass(frozen=True)
class DerivedFrontEnd(FrontEnd):
    """A frame of ``size`` values for each frame of the first of its ``sources``.

    This class sets their frames side by side, and subclasses ``convert`` those. ``key`` names
    what was learned. The parts that it holds are too large to be fields, and stay on the CPU.
    """

    size: int
    key: str

    def holding(self: _Self, **parts: Any) -> _Self:
        """An equal front end with these parts."""
        other = copy.copy(self)
        vars(other)["_parts"] = {**vars(self).get("_parts", {}), **parts}
        return other

    def part(self, name: str) -> Any:
        return vars(self)["_parts"][name]

    @property
    def sources(self) -> Sequence[FrontEnd]:
        return self.part("sources")

    @property
    def dim(self) -> int:
        return self.size

    @property
    def frame_rate(self) -> float:
        return self.sources[0].frame_rate

    @property
    def given(self) -> ParameterKind | None:
        return self.sources[0].given

    @property
    def label(self) -> str:
        return "joined"

    @property
    def backoff(self) -> str:
        """What one that was ``fitted`` to too little speech got instead."""
        return vars(self)["_parts"].get("backoff", "")

    def convert(self, frames: Tensor) -> Tensor:
        """(frames, size) from one utterance's ``joined`` frames."""
        return frames

    def fitted(self, utterances: Iterable[Tensor]) -> DerivedFrontEnd:
        """The front end for the speaker of these ``joined`` frames."""
        return self

    def without(self, group: str) -> DerivedFrontEnd:
        """The front end as it would be without a group of the training data."""
        return self

    def _stored(self) -> tuple[dict[str, Any], Mapping[str, Tensor]]:
        """What was learned, as JSON values and tensors."""
        return {}, {}

    def _restored(self, values: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        """The parts that gave ``_stored``, by name."""
        return {}

    def joined(self, frames: Sequence[Tensor]) -> Tensor:
        """One utterance's frames from each source, repeated or thinned to the first's."""
        parts, times = [frames[0]], torch.arange(len(frames[0]), dtype=torch.float64)
        for source, other in zip(self.sources[1:], frames[1:], strict=True):
            rows = (times * (source.frame_rate / self.sources[0].frame_rate)).long()
            rows = rows.clamp(max=len(other) - 1)
            parts.append(other[rows] if len(other) else other.new_zeros(len(times), source.dim))
        return torch.cat(parts, 1)

    def _input(self, samples: NDArray) -> Tensor:
        return self.joined([s.compute_at(samples, self.sample_rate) for s in self.sources])

    def compute(self, samples: NDArray) -> Tensor:
        frames = self._input(samples)
        return self.fitted([frames]).convert(frames)

    def for_speaker(self, recordings: Sequence[NDArray], sample_rate: int) -> FrontEnd:
        sources = [source.for_speaker(recordings, sample_rate) for source in self.sources]
        adapted = self.holding(sources=sources)
        frames = ([source.compute_at(r, sample_rate) for source in sources] for r in recordings)
        return adapted.fitted([*map(adapted.joined, frames)])

    def use(self, device: torch.device) -> None:
        for source in self.sources:
            source.use(device)

    def save(self, folder: Path) -> None:
        def save_sources(partial: Path) -> None:
            for number, source in enumerate(self.sources):
                source.save(partial / f"network-{number}")

        values, tensors = self._stored()
        sources = [describe_front_end(source) for source in self.sources]
        write_model(folder, {"sources": sources, **values}, tensors, save_sources)

    def open(self, folder: Path) -> None:
        description, tensors = read_model(folder)
        sources = [
            restore_front_end(source, folder / f"network-{number}")
            for number, source in enumerate(description["sources"])
        ]
        vars(self)["_parts"] = {"sources": sources}
        vars(self)["_parts"] |= self._restored(description, tensors)

    def __deepcopy__(self, memo: object) -> DerivedFrontEnd:
        """Copies of a model share it: it never changes."""
        return self


def side_by_side(*sources: FrontEnd) -> DerivedFrontEnd:
    size = sum(source.dim for source in sources)
    return DerivedFrontEnd(sources[0].sample_rate, size, repr(sources)).holding(sources=sources)


@dataclass(frozen=True)
class Retimed(DerivedFrontEnd):
    """The frames of the second source, at the times of the first's."""

    @classmethod
    def to(cls, clock: FrontEnd, source: FrontEnd) -> Retimed:
        sources = (clock, source)
        return cls(clock.sample_rate, source.dim, repr(sources)).holding(sources=sources)

    @property
    def tokens(self) -> CtcTokens | None:
        return self.sources[1].tokens

    @property
    def halves(self) -> int:
        return self.sources[1].halves

    def convert(self, frames: Tensor) -> Tensor:
        return frames[:, -self.size :]


@dataclass(frozen=True)
class Stacked(DerivedFrontEnd):
    """Each run of ``step`` frames of the sources as one frame. The last frame fills its run."""

    step: int

    @classmethod
    def of(cls, sources: Sequence[FrontEnd], step: int) -> Stacked:
        size = step * sum(source.dim for source in sources)
        return cls(sources[0].sample_rate, size, repr(sources), step).holding(sources=sources)

    @property
    def frame_rate(self) -> float:
        return self.sources[0].frame_rate / self.step

    @property
    def label(self) -> str:
        return "stacked"

    def convert(self, frames: Tensor) -> Tensor:
        times = torch.arange(-(-len(frames) // self.step) * self.step, device=frames.device)
        return frames[times.clamp(max=len(frames) - 1)].view(-1, self.size)


def splice(frames: Tensor, context: int) -> Tensor:
    """Each of (frames, dim) joined with ``context`` on either side; the edge frames repeat."""
    times = torch.arange(len(frames), device=frames.device)
    offsets = torch.arange(-context, context + 1, device=frames.device)
    return frames[(times[:, None] + offsets).clamp(0, max(len(frames) - 1, 0))].flatten(1)


@dataclass(frozen=True)
class Projection(DerivedFrontEnd):
    """The source's frames, spliced, and mapped by a matrix whose last column is an offset."""

    context: int

    @classmethod
    def of(cls, source: FrontEnd, context: int, matrix: Tensor, key: str) -> Projection:
        """``matrix`` is (size, (2 * context + 1) * source.dim + 1)."""
        bare = cls(source.sample_rate, len(matrix), key, context)
        return bare.holding(sources=[source], matrix=matrix.float().cpu())

    @property
    def label(self) -> str:
        return "projected"

    def convert(self, frames: Tensor) -> Tensor:
        matrix = self.part("matrix")
        return splice(frames, self.context) @ matrix[:, :-1].T + matrix[:, -1]

    def _stored(self) -> tuple[dict[str, Any], Mapping[str, Tensor]]:
        return {}, {"matrix": self.part("matrix")}

    def _restored(self, values: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        columns = (2 * self.context + 1) * self.sources[0].dim + 1
        return {"matrix": tensors["matrix"].float().view(self.size, columns)}
