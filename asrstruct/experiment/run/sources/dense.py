"""The source of hypotheses that scores every segmentation."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from asrstruct.cluster.cache import digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.manifest import Utterance
from asrstruct.experiment.run.sources.base import HypothesisSource, missing_words_note
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.lm.arpa import NgramModel
from asrstruct.lm.bigram import BigramCounts, word_loop
from asrstruct.scorespace.base import Basis
from asrstruct.scorespace.evidence import Evidence, HeldOutModels
from asrstruct.search.settings import Pruning
from asrstruct.search.vocabulary import GrammarSettings, Vocabulary
from asrstruct.system.searcher import Searcher, Transcripts
from asrstruct.system.searchers import AllSegmentations
from asrstruct.text.case import caseless

# What a word costs that the language model forbids, or lacks with no <unk> to stand in.
_UNKNOWN_LOG_PROB, _LEAST_LOG_PROB = -15.0, -230.0
_HIDDEN_LOG_PROB = -1000.0
_BATCH_SEGMENTS = 1 << 25


class _Hiding(AllSegmentations):
    """A reference may need a hidden word, so in training that is merely an unknown one."""

    def search(
        self,
        basis: Basis,
        features: Mapping[str, Tensor],
        lengths: Tensor,
        transcripts: Transcripts | None = None,
        held_out_models: HeldOutModels | None = None,
    ) -> Evidence:
        lm = self.lm.where((self.lm > _HIDDEN_LOG_PROB) | (transcripts is None), _UNKNOWN_LOG_PROB)
        searcher = AllSegmentations(lm, self.pruning)
        return searcher.search(basis, features, lengths, transcripts, held_out_models)


class DenseSource(HypothesisSource):
    """All segmentations under a bigram matrix.

    If it ``hides_words``, a held-out utterance cannot have those that only its group says.
    """

    def __init__(
        self,
        corpus: Corpus,
        vocabulary: Vocabulary,
        grammar: GrammarSettings,
        pruning: Pruning | None,
        hides_words: bool = False,
    ) -> None:
        self._vocabulary, self._hides_words = vocabulary, hides_words
        self._hidden: dict[str, list[int]] = {}
        self.notes, self._pruning, words = [], pruning, vocabulary.words
        self._pronunciations = vocabulary.pronunciations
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
        self.key = digest(content, bool(self._counts), pruning, *[True] * hides_words)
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

    def _hidden_from(self, group: str) -> list[int]:
        if self._hides_words and group not in self._hidden:
            self._hidden[group] = sorted(self._vocabulary.said_only_by({group}))
        return self._hidden.get(group, [])

    def hidden_words(self, base: TrainedModel, utterance: Utterance) -> list[str]:
        hidden = {caseless(self._vocabulary.words[w]) for w in self._hidden_from(utterance.group)}
        return [word for word in utterance.words if caseless(word) in hidden]

    def searcher(
        self, base: TrainedModel, utterances: Sequence[Utterance], held_out: bool
    ) -> Searcher:
        if not held_out or not (self._counts or self._hides_words):
            return self.for_new_speech(base)
        counts = self._counts
        lm = torch.stack([counts.log_probs(u.group) if counts else self._lm for u in utterances])
        for own, utterance in zip(lm, utterances, strict=True):
            own[:, self._hidden_from(utterance.group)] = _HIDDEN_LOG_PROB
        return (_Hiding if self._hides_words else AllSegmentations)(lm, self._pruning)

    def for_new_speech(self, base: TrainedModel) -> Searcher:
        pronunciations = base.pronunciations or self._pronunciations
        return AllSegmentations(self._lm, self._pruning, pronunciations=pronunciations)
