"""Where a run's hypotheses come from, and the source that scores every segmentation."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from asrstruct.data.manifest import Corpus, Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.stages import digest
from asrstruct.experiment.vocabulary import GrammarSettings, Vocabulary
from asrstruct.formats.arpa import NgramModel
from asrstruct.scorespace.gathering import AllSegmentations, Hypotheses
from asrstruct.search.bigram import BigramCounts, word_loop
from asrstruct.search.settings import Pruning

if TYPE_CHECKING:
    from asrstruct.experiment.acoustic_stage import TrainedModel

# What a word costs that the language model forbids, or lacks with no <unk> to stand in.
_UNKNOWN_LOG_PROB, _LEAST_LOG_PROB = -15.0, -230.0
_BATCH_SEGMENTS = 1 << 25


class HypothesisSource(ABC):
    """``key`` is a digest of its settings and language models, and ``notes`` go with the results.

    ``is_flat`` says that all words are equally likely, and ``is_dense`` that there is no lattice.
    """

    key: str
    notes: list[str]
    is_flat: bool
    is_dense: bool

    def adapted(self, trained: TrainedModel) -> TrainedModel:
        """The model as heads see it."""
        return trained

    def batch_frames(self, base: TrainedModel, wanted: int) -> int:
        """As many of ``wanted`` frames as a batch can hold."""
        return wanted

    def get_ready(self, base: TrainedModel, held_out: bool) -> None:  # noqa: B027
        """Build ahead whatever ``hypotheses`` will need."""

    @abstractmethod
    def hypotheses(
        self, base: TrainedModel, utterances: Sequence[Utterance], held_out: bool
    ) -> Hypotheses:
        """For a batch; if ``held_out``, under grammars that have not seen each one's group."""

    @abstractmethod
    def for_new_speech(self, base: TrainedModel) -> Hypotheses:
        """For one utterance that is not in the corpus."""


def missing_words_note(lm: NgramModel, words: Sequence[str]) -> list[str]:
    missing = [word for word in words if word not in lm]
    if len(missing) == len(words):
        raise InputError(f"{lm.path}: has none of the training words")
    return [f"{lm.path}: lacks {len(missing)} words, such as {missing[0]}."] if missing else []


class DenseSource(HypothesisSource):
    """All segmentations under a bigram matrix."""

    def __init__(
        self,
        corpus: Corpus,
        vocabulary: Vocabulary,
        grammar: GrammarSettings,
        pruning: Pruning | None,
    ) -> None:
        self.notes, self._pruning, words = [], pruning, vocabulary.words
        self._spellings = vocabulary.spellings
        self._counts: BigramCounts | None = None
        if corpus.lm is not None:
            self._lm = self._arpa_matrix(corpus.lm, words)
        elif grammar.kind == "loop":
            self._lm = word_loop(len(words))
        else:
            if grammar.kind == "ngram":
                self.notes.append(
                    "The grammar is a bigram, since grammar.order needs space=lattice."
                )
            sentences = ((u.group, vocabulary.encode(u.words)) for u in corpus.train)
            self._counts = BigramCounts(len(words), sentences)
            self._lm = self._counts.log_probs()
        content = hashlib.sha256(self._lm.numpy().tobytes()).hexdigest()
        self.key = digest(content, bool(self._counts), pruning)
        self.is_flat, self.is_dense = bool(self._lm.max() == self._lm.min()), pruning is None

    def _arpa_matrix(self, lm: NgramModel, words: list[str]) -> Tensor:
        self.notes += missing_words_note(lm, words)
        if lm.order > 2:
            self.notes.append(
                f"{lm.path}: only its unigrams and bigrams are used; space=lattice uses them all."
            )
        matrix = torch.from_numpy(lm.bigram_matrix(words))
        return matrix.nan_to_num(neginf=_UNKNOWN_LOG_PROB).clamp(min=_LEAST_LOG_PROB)

    def batch_frames(self, base: TrainedModel, wanted: int) -> int:
        return min(wanted, max(_BATCH_SEGMENTS // (base.durations.longest * len(self._lm)), 1))

    def hypotheses(
        self, base: TrainedModel, utterances: Sequence[Utterance], held_out: bool
    ) -> Hypotheses:
        if not held_out or self._counts is None:
            return self.for_new_speech(base)
        lm = torch.stack([self._counts.log_probs(u.group) for u in utterances])
        return AllSegmentations(lm, self._pruning)

    def for_new_speech(self, base: TrainedModel) -> Hypotheses:
        spellings = base.spellings or self._spellings
        return AllSegmentations(self._lm, self._pruning, spellings=spellings)
