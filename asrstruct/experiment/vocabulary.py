"""Which words a run can recognise, how they are spelled, and how likely each is."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.data.manifest import Corpus, Utterance
from asrstruct.errors import InputError
from asrstruct.search.bigram import BigramCounts, word_loop

# What a word costs that the language model forbids, or lacks with no <unk> to stand in.
_UNKNOWN_LOG_PROB, _LEAST_LOG_PROB = -15.0, -230.0


@dataclass(frozen=True)
class Grammar:
    """The keys of ``grammar`` in ``conf/config.yaml``, which explains them."""

    kind: str
    max_words: int

    def __post_init__(self) -> None:
        if self.kind not in ("bigram", "loop"):
            raise InputError(f"grammar.kind must be bigram or loop, not {self.kind}")


class Vocabulary:
    """The training words, then as many others as can be spelled and as there is room for.

    The others come from the language model, likeliest first, or else from a lexicon that is small
    enough to be taken whole. Words match in any letter case, and keep the transcripts' case.
    """

    def __init__(self, corpus: Corpus, grammar: Grammar) -> None:
        self.notes: list[str] = []
        self._corpus = corpus
        spoken = Counter(w for u in [*corpus.train, *(corpus.clean_train or ())] for w in u.words)
        trained: dict[str, str] = {}
        for word, _ in spoken.most_common():
            trained.setdefault(word.casefold(), word)
        if not trained:
            raise InputError("the training transcripts hold no words")
        if len(trained) > grammar.max_words:
            raise InputError(
                f"the training text has {len(trained)} different words, but grammar.max_words is "
                f"{grammar.max_words}. Time and memory grow with it: every word is scored on every "
                "segment"
            )
        others = self._untrained_words(trained, grammar.max_words - len(trained))
        self.words = sorted([*trained.values(), *others])
        self.spellings = {word: self._spell(word) for word in self.words}
        self._index = {word.casefold(): index for index, word in enumerate(self.words)}

        self._counts: BigramCounts | None = None
        if corpus.lm is not None:
            self.lm = self._arpa_matrix()
        elif grammar.kind == "loop":
            self.lm = word_loop(len(self.words))
        else:
            sentences = ((u.group, self.encode(u.words)) for u in corpus.train)
            self._counts = BigramCounts(len(self.words), sentences)
            self.lm = self._counts.log_probs()
        self.lm_key = [hashlib.sha256(self.lm.numpy().tobytes()).hexdigest(), bool(self._counts)]
        tested = [w for utterances in corpus.test.values() for u in utterances for w in u.words]
        if unknown := sum(word.casefold() not in self._index for word in tested):
            self.notes.append(f"{unknown} of {len(tested)} test words are outside the vocabulary.")

    def _spell(self, word: str) -> list[tuple[str, ...]]:
        if self._corpus.lexicon is not None:
            return self._corpus.lexicon.pronunciations(word)
        folded = word.casefold()
        return [tuple(letter for letter in folded if letter not in "'-._") or tuple(folded)]

    def _untrained_words(self, trained: dict[str, str], room: int) -> list[str]:
        lexicon, lm = self._corpus.lexicon, self._corpus.lm
        if lm is not None:
            offered = sorted(lm.words, key=lambda word: -lm.log_prob(word, ()))
        else:
            offered = lexicon.words if lexicon is not None else []
        heard = {phone for word in trained for way in self._spell(word) for phone in way}
        new = {w.casefold(): w for w in offered if w.casefold() not in trained}.values()
        usable = [
            word
            for word in new
            if word[0] not in "<[!+" and any(heard >= set(way) for way in self._spell(word))
        ]
        kept = usable[:room] if lm is not None or len(usable) <= room else []
        if lm is not None and len(kept) < len(new):
            self.notes.append(
                f"{lm.path}: {len(new) - len(usable)} words cannot be spelled with the training "
                f"phones, and {len(usable) - len(kept)} more are beyond grammar.max_words."
            )
        for case in (str.lower, str.upper):
            if all(word == case(word) for word in trained.values()):
                return [case(word) for word in kept]
        return kept

    def _arpa_matrix(self) -> Tensor:
        lm = self._corpus.lm
        assert lm is not None
        known = {word.casefold() for word in lm.words}
        if missing := [word for word in self.words if word.casefold() not in known]:
            if len(missing) == len(self.words):
                raise InputError(f"{lm.path}: has none of the training words")
            self.notes.append(
                f"{lm.path}: lacks {len(missing)} training words, such as {missing[0]}."
            )
        if lm.order > 2:
            self.notes.append(f"{lm.path}: only its unigrams and bigrams are used.")
        matrix = torch.from_numpy(lm.bigram_matrix(self.words))
        return matrix.nan_to_num(neginf=_UNKNOWN_LOG_PROB).clamp(min=_LEAST_LOG_PROB)

    def encode(self, words: Sequence[str]) -> list[int]:
        """The units of training words."""
        return [self._index[word.casefold()] for word in words]

    def held_out_lm(self, utterances: Sequence[Utterance]) -> Tensor:
        """Bigrams for training utterances; if estimated here, each without its own group's text."""
        if self._counts is None:
            return self.lm
        return torch.stack([self._counts.log_probs(u.group) for u in utterances])
