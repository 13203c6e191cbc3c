"""The stages that train a GMM-HMM from a flat start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from asrstruct.acoustic.gmm_training import (
    GmmSettings,
    TriphoneSettings,
    train_triphones,
    train_word_states,
)
from asrstruct.acoustic.spelling import graphemes
from asrstruct.experiment.acoustic_stage import AcousticStage, TrainedModel, TrainedStage
from asrstruct.experiment.gmm_job import GmmJob
from asrstruct.experiment.workspace import Workspace


@dataclass(frozen=True)
class GmmStage(TrainedStage):
    """The keys of ``conf/acoustic/gmm.yaml``, which explains them."""

    model: GmmSettings

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        features, spellings = self.features.at(work.corpus.sample_rate), work.vocabulary.spellings
        inputs = (spellings, work.corpus.lexicon is not None)
        job = GmmJob(name, work, work.cleanest, features, self.model, self.folds, self.scale)
        return job.run(inputs, lambda own, folds: train_word_states(own, *inputs, features, folds))


@dataclass(frozen=True)
class TriphoneStage(TrainedStage):
    """The keys of ``conf/acoustic/triphone.yaml``, which explains them."""

    letters: bool
    model: TriphoneSettings
    clean: bool = True

    def is_cross_word(self, stages: Mapping[str, AcousticStage]) -> bool:
        return True

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        features, spellings = self.features.at(work.corpus.sample_rate), work.vocabulary.spellings
        if self.letters:
            spellings = {word: [graphemes(word)] for word in spellings}
        data = work.cleanest if self.clean else "train"
        job = GmmJob(name, work, data, features, self.model, self.folds, self.scale)
        found = job.run(
            spellings, lambda own, folds: train_triphones(own, spellings, features, folds)
        )
        return replace(found, spellings=spellings)
