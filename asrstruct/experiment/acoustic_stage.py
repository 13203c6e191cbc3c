"""The interface of the stages that train acoustic models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.model import AcousticModel
from asrstruct.data.features import FeatureConfig
from asrstruct.errors import InputError
from asrstruct.experiment.workspace import Workspace


@dataclass(frozen=True)
class TrainedModel:
    """A model, and for each training group the one of ``held_out`` that has not seen it.

    ``alignments`` is a tensor file of each frame's pdf, by the id of the utterance that was
    aligned; it lacks the ``too_short`` ones.
    """

    key: str
    model: AcousticModel
    held_out: list[AcousticModel]
    folds: Mapping[str, int]
    durations: Durations
    alignments: Path
    too_short: list[str]


@dataclass(frozen=True)
class FeatureSettings:
    """A ``FeatureConfig`` without the sample rate, which is the corpus's."""

    kind: str
    num_filters: int
    deltas: int
    normalize: str
    num_ceps: int = 13

    def __post_init__(self) -> None:
        self.at(16000)

    def at(self, sample_rate: int) -> FeatureConfig:
        return FeatureConfig(sample_rate, **vars(self))


def require_positive(key: str, settings: Any, *names: str) -> None:
    for name in names:
        if not getattr(settings, name) > 0:
            raise InputError(f"{key}.{name} must be positive, not {getattr(settings, name)}")


@dataclass(frozen=True)
class AcousticStage(ABC):
    """An option of ``conf/acoustic``. ``scale`` brings its log-likelihoods to the LM's scale."""

    has_network: ClassVar[bool] = False
    features: FeatureSettings
    scale: float
    folds: int

    @abstractmethod
    def train(self, work: Workspace, earlier: Mapping[str, TrainedModel]) -> TrainedModel: ...
