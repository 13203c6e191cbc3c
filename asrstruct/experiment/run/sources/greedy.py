"""The source whose one hypothesis is a CTC model's likeliest token in each frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from asrstruct.cluster.cache import digest
from asrstruct.data.manifest import Utterance
from asrstruct.experiment.run.sources.base import HypothesisSource
from asrstruct.experiment.run.sources.first_pass import with_first_pass
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.lm.kneser_ney import estimate_ngram
from asrstruct.scorespace.ties import Ties
from asrstruct.search.first_pass import Grammar
from asrstruct.search.open_vocabulary import NewWordCosts
from asrstruct.search.settings import FirstPassSettings, Pruning
from asrstruct.system.searcher import Searcher
from asrstruct.system.searchers import FirstPassLattices

# With one path, these matter only to hotwords and to alignment.
_SETTINGS, _PRUNING = FirstPassSettings(20.0, 12.0, 0, "recursion", "words", 1), Pruning(15, 0.5, 6)


class GreedySource(HypothesisSource):
    """A first pass with an open vocabulary and no graph, under which all words cost the same."""

    def __init__(self, words: Sequence[str]) -> None:
        self.key, self.notes, self.is_flat, self.is_dense = digest("greedy"), [], True, False
        self._grammar = Grammar(estimate_ngram([], 1, words).for_words(words).automaton(), None)
        self._costs = NewWordCosts(math.log(len(words) + 1), 0.0)

    def adapted(self, trained: TrainedModel) -> TrainedModel:
        assert trained.pronunciations is not None
        ties = Ties.by_phone([variants[0] for variants in trained.pronunciations.values()], [])
        settings = (trained.pronunciations, _SETTINGS, _PRUNING, self._costs)
        return replace(with_first_pass(trained, *settings), ties=ties)

    def searcher(
        self, base: TrainedModel, utterances: Sequence[Utterance], held_out: bool
    ) -> Searcher:
        return self.for_new_speech(base)

    def for_new_speech(self, base: TrainedModel) -> Searcher:
        assert base.first_pass is not None
        return FirstPassLattices(base.first_pass, [self._grammar])
