"""Which words a run can recognise, and how they are pronounced."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.pronunciations import Pronouncer
from asrstruct.corpora.corpus import Corpus
from asrstruct.errors import InputError
from asrstruct.text.case import caseless


@dataclass(frozen=True)
class GrammarSettings:
    """The keys of ``grammar`` in ``conf/config.yaml``, which explains them."""

    kind: str
    max_words: int
    order: int = 3
    rescore: str | Path | None = None
    first_pass_order: int | None = None
    lexicon_weight: float = 0.0
    open: bool = True
    new_word_cost: float | None = None
    new_letter_cost: float | None = None

    def __post_init__(self) -> None:
        for name in ("lexicon_weight", "new_word_cost", "new_letter_cost"):
            if (getattr(self, name) or 0) < 0:
                raise InputError(f"grammar.{name} cannot be {getattr(self, name)}")
        if self.kind not in ("bigram", "loop", "ngram"):
            raise InputError(f"grammar.kind must be bigram, ngram or loop, not {self.kind}")
        if not 1 <= self.order <= 9:
            raise InputError(f"grammar.order must lie between 1 and 9, not {self.order}")
        if self.first_pass_order is not None and self.first_pass_order < 1:
            raise InputError(f"grammar.first_pass_order cannot be {self.first_pass_order}")


class Vocabulary:
    """The training words, then as many others as can be pronounced and as there is room for.

    The others come from the language model, likeliest first, or else from a lexicon that is small
    enough to be taken whole; and from ``also``. Words match in any letter case, and keep the
    transcripts' case. ``most`` is None where there is no limit.
    """

    def __init__(
        self,
        corpus: Corpus,
        pronouncer: Pronouncer,
        most: int | None,
        most_of_lexicon: int,
        also: Sequence[str] = (),
    ) -> None:
        self.notes: list[str] = []
        self._corpus, self._pronouncer = corpus, pronouncer
        utterances = [*corpus.train, *(corpus.clean_train or ())]
        trained: dict[str, str] = {}
        for word, _ in Counter(w for u in utterances for w in u.words).most_common():
            trained.setdefault(caseless(word), word)
        if not trained:
            raise InputError("the training transcripts hold no words")
        if most is not None and len(trained) > most:
            raise InputError(
                f"the training text has {len(trained)} different words, but grammar.max_words is "
                f"{most}. Time and memory grow with it: every word is scored on every segment. "
                "Choose space=lattice for a large vocabulary"
            )
        if missing := {word for word in trained if not pronouncer(word)}:
            places = {w: u.origin or u.id for u in reversed(utterances) for w in u.words}
            raise InputError(
                [
                    f"{place}: '{word}' cannot be spelled with the acoustic model's letters; "
                    "write it out, or give its letters in corpus.lexicon"
                    for word, place in places.items()
                    if caseless(word) in missing
                ]
            )
        self._trained = trained
        self._known = pronouncer.alphabet or {
            p for w in trained for chain in pronouncer(w) for p in chain
        }
        self._also, self._takes_lexicon = {caseless(word) for word in also}, False
        others = self._offered(most, most_of_lexicon)
        source = "corpus.text" if corpus.text and not corpus.lm else "The given lattices"
        others = self._usable(also, source) | others
        self.words = sorted([*trained.values(), *self._in_their_case(list(others.values()))])
        self.pronunciations = {word: pronouncer(word) for word in self.words}
        self._index = {caseless(word): index for index, word in enumerate(self.words)}

    def _usable(self, words: Sequence[str], source: object = None) -> dict[str, str]:
        """The new words that can be pronounced, by their folded form. The rest go into notes."""
        new = {caseless(w): w for w in words if caseless(w) not in self._trained}
        new = {key: word for key, word in new.items() if word[0] not in "<[!+"}
        absent = [word for word in new.values() if not self._pronouncer(word)]
        usable = {
            key: word
            for key, word in new.items()
            if any(self._known.issuperset(chain) for chain in self._pronouncer(word))
        }
        if source is not None and absent:
            cause = "cannot be spelled" if self._pronouncer.alphabet else "are not in the lexicon"
            self.notes.append(f"{source}: {len(absent)} words {cause}, such as {absent[0]}.")
        if source is not None and (unseen := len(new) - len(absent) - len(usable)):
            self.notes.append(f"{source}: {unseen} words have phones that training lacks.")
        return usable

    def _offered(self, most: int | None, most_of_lexicon: int) -> dict[str, str]:
        lexicon, lm = self._pronouncer.lexicon, self._corpus.lm
        if lm is None:
            usable = self._usable(lexicon.words if lexicon is not None else [])
            self._takes_lexicon = len(usable) + len(self._trained) <= most_of_lexicon
            return usable if self._takes_lexicon else {}
        usable = self._usable(lm.words, lm.path)
        if most is None or len(usable) <= (room := most - len(self._trained)):
            return usable
        self.notes.append(
            f"{lm.path}: {len(usable) - room} words are beyond grammar.max_words; "
            "space=lattice takes them all."
        )
        return {key: usable[key] for key in sorted(usable, key=lambda w: -lm.log_prob(w))[:room]}

    def _in_their_case(self, words: list[str]) -> list[str]:
        for case in (str.lower, str.upper):
            if all(word == case(word) for word in self._trained.values()):
                return [case(word) for word in words]
        return words

    def recognises(self, word: str) -> bool:
        """Whether the word can be in a hypothesis."""
        lm = self._corpus.lm if self._corpus.closed_vocabulary else None
        return caseless(word) in self._index and (lm is None or word in lm)

    def said_only_by(self, groups: Collection[str]) -> frozenset[int]:
        """The words that the vocabulary would lack without these groups' transcripts."""
        lm, lexicon = self._corpus.lm, self._pronouncer.lexicon if self._takes_lexicon else None
        elsewhere = {
            caseless(w) for u in self._corpus.train if u.group not in groups for w in u.words
        }
        own = (word for word in self._trained if word not in elsewhere and word not in self._also)
        return frozenset(
            self._index[word]
            for word in own
            if not (lm is not None and word in lm)
            and not (lexicon is not None and word in lexicon and not lexicon.is_added(word))
        )

    def encode(self, words: Sequence[str]) -> list[int]:
        """The numbers of training words."""
        return [self._index[caseless(word)] for word in words]

    @cached_property
    def phones(self) -> tuple[NDArray, NDArray]:
        """Each word's first pronunciation, as offsets into a list of numbered phones."""
        chains = [variants[0] for variants in self.pronunciations.values()]
        numbers = np.unique([phone for chain in chains for phone in chain], return_inverse=True)[1]
        return np.cumsum([0, *map(len, chains)]), numbers + 1

    def phones_with(self, new: Sequence[Sequence[int]]) -> tuple[NDArray, NDArray]:
        """``phones``, and then those of new words, which are counted from zero."""
        if not new:
            return self.phones
        (offsets, phones), added = self.phones, [phone + 1 for word in new for phone in word]
        ends = offsets[-1] + np.cumsum([*map(len, new)])
        return np.append(offsets, ends), np.append(phones, np.array(added, phones.dtype))
