"""The interface of the stages that train acoustic models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import torch

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.model import AcousticModel
from asrstruct.acoustic.spelling import Speller
from asrstruct.data.features import FeatureConfig
from asrstruct.data.front_end import FrontEnd
from asrstruct.data.manifest import Corpus
from asrstruct.errors import InputError
from asrstruct.experiment.workspace import Workspace
from asrstruct.scorespace.ties import Ties
from asrstruct.search.first_pass import FirstPass


@dataclass(frozen=True)
class TrainedModel:
    """A model, and for each training group the one of ``held_out`` that has not seen it.

    ``alignments`` is a tensor file of each frame's pdf, by the id of the utterance that was
    aligned; it lacks the ``too_short`` ones. ``scale`` weighs the HMMs' transitions in a decoding
    graph. ``first_pass`` and ``ties`` are added where the hypotheses are a first pass's lattices.
    """

    key: str
    model: AcousticModel
    held_out: list[AcousticModel]
    folds: Mapping[str, int]
    durations: Durations
    alignments: Path | None
    too_short: list[str]
    scale: float
    first_pass: FirstPass | None = None
    ties: Ties | None = None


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
    """An option of ``conf/acoustic``. ``scale`` brings its log-likelihoods to the LM's scale.

    One that ``stands_alone`` has units and frames of its own, in place of those of ``gmm``.
    """

    has_network: ClassVar[bool] = False
    stands_alone: ClassVar[bool] = False
    scale: float

    @property
    def needs(self) -> dict[str, str]:
        """The stages that must be trained first, by the key that names each."""
        return {}

    @abstractmethod
    def front_end(self, corpus: Corpus, device: torch.device) -> FrontEnd: ...

    def speller(self, corpus: Corpus) -> Speller:
        return Speller(corpus.lexicon)

    @abstractmethod
    def train(self, work: Workspace, earlier: Mapping[str, TrainedModel]) -> TrainedModel: ...


@dataclass(frozen=True)
class TrainedStage(AcousticStage):
    """A model that is trained on the corpus, and cross-fitted over ``folds`` of its groups."""

    features: FeatureSettings
    folds: int

    def front_end(self, corpus: Corpus, device: torch.device) -> FrontEnd:
        return self.features.at(corpus.sample_rate)


@dataclass(frozen=True)
class FollowingStage(TrainedStage):
    """A model that starts from the alignments and the inventory of ``earlier[alignments]``."""

    alignments: str = field(default="gmm", kw_only=True)

    @property
    def needs(self) -> dict[str, str]:
        return {"alignments": self.alignments}
