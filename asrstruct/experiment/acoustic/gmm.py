"""The stages that train a GMM-HMM from a flat start."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from asrstruct.acoustic.gmm.alignment_passes import check_failures
from asrstruct.acoustic.gmm.flat_start import (
    FEWEST_WORD_STATES,
    WORD_PHONES,
    GmmSettings,
    TriphoneSettings,
    train_triphones,
    train_word_states,
)
from asrstruct.acoustic.hmm.inventory import WordPronunciations
from asrstruct.acoustic.hmm.pronunciations import graphemes
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.base import AcousticStage, TrainedStage
from asrstruct.experiment.acoustic.gmm_job import GmmJob
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace


def _fewest_frames(pronunciations: WordPronunciations, states_per_phone: int) -> list[int]:
    return [states_per_phone * min(map(len, variants)) for variants in pronunciations.values()]


def _check_lengths(
    work: Workspace, data: str, frames: Sequence[int], fewest: Sequence[int]
) -> None:
    """Refuse a set as alignment would, if its words take at least these ``fewest`` frames."""
    short = []
    for utterance, length in zip(work.sets[data], frames, strict=True):
        needed = max(sum(fewest[word] for word in work.vocabulary.encode(utterance.words)), 1)
        if length < needed:
            place = utterance.origin or utterance.id
            short.append(f"{place}: '{utterance.id}' has {length} frames, and needs {needed}")
    try:
        check_failures(len(frames), len(short), 0)
    except InputError as error:
        raise InputError(f"{error}. The first is at {short[0]}") from None


@dataclass(frozen=True)
class GmmStage(TrainedStage):
    """The keys of ``conf/acoustic/gmm.yaml``, which explains them."""

    model: GmmSettings

    def fewest_frames(self, work: Workspace) -> tuple[list[int], list[int]]:
        """The least that each word can take at the flat start, and in the finished model."""
        model, vocabulary = self.model, work.vocabulary
        start = _fewest_frames(vocabulary.pronunciations, model.states_per_phone)
        said = (vocabulary.encode(u.words) for u in work.sets[work.cleanest])
        end = [*start]
        for word, count in Counter(word for words in said for word in words).items():
            if count >= (model.min_word_count or math.inf):
                if work.corpus.lexicon is None:
                    start[word] = WORD_PHONES * model.states_per_phone
                    end[word] = FEWEST_WORD_STATES
                end[word] = model.word_states or end[word]
        return start, end

    def check_data(self, name: str, work: Workspace, frames: Mapping[str, Sequence[int]]) -> None:
        for fewest in self.fewest_frames(work):
            _check_lengths(work, work.cleanest, frames[work.cleanest], fewest)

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

    def _pronunciations(self, work: Workspace) -> WordPronunciations:
        listed = work.vocabulary.pronunciations
        return {word: [graphemes(word)] for word in listed} if self.letters else listed

    def _data(self, work: Workspace) -> str:
        return work.cleanest if self.clean else "train"

    def check_data(self, name: str, work: Workspace, frames: Mapping[str, Sequence[int]]) -> None:
        fewest = _fewest_frames(self._pronunciations(work), self.model.states_per_phone)
        _check_lengths(work, self._data(work), frames[self._data(work)], fewest)

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        front_end = self.features.at(work.corpus.sample_rate)
        pronunciations, data = self._pronunciations(work), self._data(work)
        job = GmmJob(name, work, data, front_end, self.model, self.folds, self.scale)
        found = job.run(
            pronunciations, lambda em, folds: train_triphones(em, pronunciations, front_end, folds)
        )
        return replace(found, pronunciations=pronunciations)
