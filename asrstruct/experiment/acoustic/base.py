"""The interface of the stages that train acoustic models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch

from asrstruct.acoustic.hmm.pronunciations import Pronouncer
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.feature_store import Change
from asrstruct.errors import InputError, require_positive
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.spectral import FeatureConfig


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


@dataclass(frozen=True)
class AcousticStage(ABC):
    """An option of ``conf/acoustic``. ``scale`` brings its log-likelihoods to the LM's scale.

    ``heads`` names the criteria that train heads on it; None is all of the run's. A stage that
    is not ``tested`` only serves later ones. One that ``stands_alone`` can do without ``gmm``.
    """

    has_network: ClassVar[bool] = False
    stands_alone: ClassVar[bool] = False
    aligns: ClassVar[bool] = True
    frame_step: ClassVar[int] = 1
    scale: float
    heads: list[str] | None = field(default=None, kw_only=True)
    tested: bool = field(default=True, kw_only=True)

    @property
    def recipe(self) -> AcousticStage:
        """The settings that what is trained depends on."""
        return replace(self, scale=1, heads=None, tested=True)

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        """Refuse, before any work, bad settings and earlier stages that will not do."""
        require_positive(f"acoustic.{name}", self, "scale", *["folds"] * hasattr(self, "folds"))
        start = self.needs.get("alignments")
        if start is not None and not stages[start].aligns:
            raise InputError(f"acoustic.{name}.alignments: {start} aligns no frames")

    def check_data(  # noqa: B027
        self, name: str, work: Workspace, frames: Mapping[str, Sequence[int]]
    ) -> None:
        """Refuse, before any training, data that ``train`` would. ``frames`` are by set."""

    def is_cross_word(self, stages: Mapping[str, AcousticStage]) -> bool:
        """Whether its states depend on the neighbouring words."""
        start = self.needs.get("alignments", self.needs.get("start"))
        return start is not None and stages[start].is_cross_word(stages)

    @property
    def needs(self) -> dict[str, str]:
        """The stages that must be trained first, by the key that names each."""
        return {}

    def front_end(self, corpus: Corpus, device: torch.device) -> FrontEnd:
        """The front end of a stage that can be a run's first."""
        raise NotImplementedError

    def audio_features(
        self, work: Workspace, stages: Mapping[str, AcousticStage]
    ) -> list[tuple[FrontEnd, Change | None]]:
        """What it will compute from the audio, so that one reading can serve all the stages."""
        start = self.needs.get("start")
        return [] if start is None else stages[start].audio_features(work, stages)

    def with_inputs(self, corpus: Corpus) -> Corpus:
        """The corpus, with whatever this model reads beside the recordings."""
        return corpus

    def pronouncer(self, corpus: Corpus) -> Pronouncer:
        return Pronouncer(corpus.lexicon)

    @abstractmethod
    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel: ...


@dataclass(frozen=True)
class TrainedStage(AcousticStage):
    """A model that is trained on the corpus, and cross-fitted over ``folds`` of its groups."""

    features: FeatureSettings
    folds: int

    def front_end(self, corpus: Corpus, device: torch.device) -> FrontEnd:
        return self.features.at(corpus.sample_rate)

    def audio_features(
        self, work: Workspace, stages: Mapping[str, AcousticStage]
    ) -> list[tuple[FrontEnd, Change | None]]:
        return [(self.features.at(work.corpus.sample_rate), None)]


@dataclass(frozen=True)
class FollowingStage(TrainedStage):
    """A model that starts from the alignments and the inventory of ``earlier[alignments]``."""

    alignments: str = field(default="gmm", kw_only=True)

    @property
    def needs(self) -> dict[str, str]:
        return {"alignments": self.alignments}
