"""Where a run's hypotheses come from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial

from asrstruct.cluster.cache import digest
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.lm.arpa import NgramModel
from asrstruct.system.searcher import Searcher


class HypothesisSource(ABC):
    """``key`` is a digest of its settings and language models, and ``notes`` go with the results.

    ``is_flat`` says that all words are equally likely, and ``is_dense`` that there is no lattice.
    ``fixed_costs`` are those of new words that the user has set.
    """

    key: str
    notes: list[str]
    is_flat: bool
    is_dense: bool
    fixed_costs: Mapping[str, float] = {}

    def adapted(self, trained: TrainedModel) -> TrainedModel:
        """The model as heads see it."""
        return trained

    def batch_frames(self, base: TrainedModel, wanted: int) -> int:
        """As many of ``wanted`` frames as a batch can hold."""
        return wanted

    def get_ready(self, base: TrainedModel, held_out: bool) -> None:  # noqa: B027
        """Build ahead whatever ``searcher`` will need."""

    def hidden_words(self, base: TrainedModel, utterance: Utterance) -> list[str]:
        """Those of a held-out utterance that its grammar lacks, though the vocabulary has them."""
        return []

    @abstractmethod
    def searcher(
        self, base: TrainedModel, utterances: Sequence[Utterance], held_out: bool
    ) -> Searcher:
        """For a batch; if ``held_out``, under grammars that have not seen each one's group."""

    @abstractmethod
    def for_new_speech(self, base: TrainedModel) -> Searcher:
        """For one utterance that is not in the corpus."""


def missing_words_note(lm: NgramModel, words: Sequence[str]) -> list[str]:
    missing = [word for word in words if word not in lm]
    if len(missing) == len(words):
        raise InputError(f"{lm.path}: has none of the training words")
    return [f"{lm.path}: lacks {len(missing)} words, such as {missing[0]}."] if missing else []


class UserSpace(HypothesisSource):
    """One of our sources, whose searchers become those of a user's subclass, ``kind``."""

    def __init__(self, source: HypothesisSource, kind: partial[Searcher]) -> None:
        self._source, self._kind, self.key = source, kind, digest(source.key, kind)
        self.notes, self.is_flat, self.is_dense = source.notes, source.is_flat, source.is_dense
        self.fixed_costs = source.fixed_costs

    def adapted(self, trained: TrainedModel) -> TrainedModel:
        return self._source.adapted(trained)

    def batch_frames(self, base: TrainedModel, wanted: int) -> int:
        return self._source.batch_frames(base, wanted)

    def get_ready(self, base: TrainedModel, held_out: bool) -> None:
        self._source.get_ready(base, held_out)

    def hidden_words(self, base: TrainedModel, utterance: Utterance) -> list[str]:
        return self._source.hidden_words(base, utterance)

    def searcher(
        self, base: TrainedModel, utterances: Sequence[Utterance], held_out: bool
    ) -> Searcher:
        return self._kind(**vars(self._source.searcher(base, utterances, held_out)))

    def for_new_speech(self, base: TrainedModel) -> Searcher:
        return self._kind(**vars(self._source.for_new_speech(base)))
