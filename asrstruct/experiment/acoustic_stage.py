"""The interface of the stages that train acoustic models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from safetensors.torch import load_file
from torch import Tensor

from asrstruct.acoustic.baum_welch import MixtureSettings
from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.inventory import Spellings
from asrstruct.acoustic.lexicon_counts import LexiconCounts
from asrstruct.acoustic.model import AcousticModel
from asrstruct.acoustic.spelling import Speller
from asrstruct.data.feature_store import Change
from asrstruct.data.features import FeatureConfig
from asrstruct.data.front_end import FrontEnd
from asrstruct.data.manifest import Corpus, Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.workspace import Workspace
from asrstruct.scorespace.ties import Ties
from asrstruct.search.first_pass import FirstPass
from asrstruct.search.settings import DecisionRule


@dataclass(frozen=True)
class TrainedModel:
    """A model, and for each training group the one of ``held_out`` that has not seen it.

    ``alignments`` is a tensor file of each frame's pdf, by the id of the utterance that was
    aligned; it lacks the ``too_short`` ones. ``scale`` weighs the HMMs' transitions in a decoding
    graph. ``mixtures`` trained a GMM. ``spellings`` are the model's, where they are not the
    vocabulary's. Tuning starts at ``rule``. ``first_pass`` and ``ties`` are added for a first
    pass's lattices. If only some groups have a model that has not seen them, ``unseen`` lists
    those, and heads train on them alone.
    """

    key: str
    model: AcousticModel
    held_out: list[AcousticModel]
    folds: Mapping[str, int]
    durations: Durations
    alignments: Path | None
    too_short: list[str]
    scale: float
    mixtures: MixtureSettings | None = None
    spellings: Spellings | None = None
    rule: DecisionRule | None = None
    first_pass: FirstPass | None = None
    ties: Ties | None = None
    unseen: Sequence[str] | None = None
    lexicon_counts: LexiconCounts | None = None

    def pdfs(self, utterances: Sequence[Utterance]) -> dict[int, Tensor]:
        """The alignments of these training utterances or of their clean twins, by position."""
        assert self.alignments is not None
        aligned = load_file(self.alignments)
        found = (aligned.get(u.id, aligned.get(u.clean or "")) for u in utterances)
        return {row: pdfs.long() for row, pdfs in enumerate(found) if pdfs is not None}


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

    def speller(self, corpus: Corpus) -> Speller:
        return Speller(corpus.lexicon)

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
