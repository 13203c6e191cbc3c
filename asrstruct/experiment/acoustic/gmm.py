"""The stages that train a GMM-HMM from a flat start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from asrstruct.acoustic.gmm.flat_start import (
    GmmSettings,
    TriphoneSettings,
    train_triphones,
    train_word_states,
)
from asrstruct.acoustic.hmm.pronunciations import graphemes
from asrstruct.experiment.acoustic.base import AcousticStage, TrainedStage
from asrstruct.experiment.acoustic.gmm_job import GmmJob
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace


@dataclass(frozen=True)
class GmmStage(TrainedStage):
    """The keys of ``conf/acoustic/gmm.yaml``, which explains them."""

    model: GmmSettings

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        front_end = self.features.at(work.corpus.sample_rate)
        pronunciations = work.vocabulary.pronunciations
        inputs = (pronunciations, work.corpus.lexicon is not None)
        job = GmmJob(name, work, work.cleanest, front_end, self.model, self.folds, self.scale)
        return job.run(inputs, lambda em, folds: train_word_states(em, *inputs, front_end, folds))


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
        front_end = self.features.at(work.corpus.sample_rate)
        pronunciations = work.vocabulary.pronunciations
        if self.letters:
            pronunciations = {word: [graphemes(word)] for word in pronunciations}
        data = work.cleanest if self.clean else "train"
        job = GmmJob(name, work, data, front_end, self.model, self.folds, self.scale)
        found = job.run(
            pronunciations, lambda em, folds: train_triphones(em, pronunciations, front_end, folds)
        )
        return replace(found, pronunciations=pronunciations)
