"""What an utterance's lattice may hold beyond its grammar: spelled words, and hotwords."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.ngram import NgramAutomaton
from asrstruct.search.spotting import Hmms
from asrstruct.spaces.assembly import PAIR, Arcs
from asrstruct.spaces.expansion import ExtraWords, unigrams
from asrstruct.spaces.new_words import NewWord, renumbered

# Hotwords share at least this log-probability, as if there were some more of them than are listed.
# Each also gains a bonus for each of its phones. These had the fewest development errors.
_LIST_LOG_PROB, _UNLISTED, _PHONE_BONUS = -1.0, 20, 0.5


class Entry(NamedTuple):
    """A way to say a ``word``, which is a new one or the number of a known one.

    It has at least ``log_prob``, plus the ``bonus``. If it ``continues``, the next entry follows.
    """

    word: int | NewWord
    log_prob: float
    bonus: float = 0.0
    continues: bool = False


def phrase_entries(
    words: Sequence[int | NewWord], phones: int, weight: float, listed: int
) -> list[Entry]:
    """Those of one of the ``listed`` hotwords. The first bears the whole phrase's bonus."""
    log_prob, bonus = _LIST_LOG_PROB - math.log(listed + _UNLISTED), weight * _PHONE_BONUS * phones
    last = len(words) - 1
    return [Entry(word, log_prob, bonus * (at == 0), at < last) for at, word in enumerate(words)]


@dataclass(frozen=True)
class HotwordList:
    """Phrase p is the ``entries`` ``phrases[p]:phrases[p + 1]``, each a unit of ``hmms``."""

    entries: Sequence[Entry]
    phrases: NDArray
    hmms: Hmms

    @cached_property
    def _firsts(self) -> tuple[ExtraWords, NDArray]:
        firsts = FurtherWords(0)
        firsts.add([self.entries[first] for first in self.phrases[:-1]])
        return firsts.extra(), firsts.bonuses(np.arange(len(firsts.entries)))

    def log_probs(self, lm: NgramAutomaton) -> NDArray:
        """Roughly those of the phrases, with their bonuses."""
        extra, bonuses = self._firsts
        return unigrams(lm, extra, lm.offsets[1] + np.arange(len(bonuses))) + bonuses


class FurtherWords:
    """Entry i is word ``known + i`` while the lattice is drawn, and silence comes after them."""

    def __init__(self, known: int) -> None:
        self.known, self.entries = known, list[Entry]()

    def add(self, entries: Sequence[Entry]) -> int:
        """Gives the first one's number."""
        self.entries += entries
        return self.known + len(self.entries) - len(entries)

    def units(self, entries: NDArray) -> tuple[list[NewWord], NDArray]:
        """The new words of these entries; and the unit of each entry, then of silence, if those
        words follow the known ones."""
        used = [self.entries[i] for i in entries]
        new = [*dict.fromkeys(x.word for x in used if isinstance(x.word, NewWord))]
        numbers = {word: number for number, word in enumerate(new, self.known)}
        units = [numbers.get(w, 0) if isinstance(w, NewWord) else w for w, *_ in self.entries]
        return new, np.array([*units, self.known + len(new)])

    def extra(self) -> ExtraWords:
        known = [-1 if isinstance(x.word, NewWord) else x.word for x in self.entries]
        log_probs, continues = ([x[column] for x in self.entries] for column in (1, 3))
        return ExtraWords(
            np.array(known, np.int64), np.array(log_probs, float), np.array(continues, bool)
        )

    def bonuses(self, words: NDArray) -> NDArray:
        table = np.array([0.0, *(entry.bonus for entry in self.entries), 0.0])
        return table[(words - self.known + 1).clip(min=0)]

    def finished(self, graphs: Sequence[Arcs]) -> tuple[list[Arcs], list[NewWord]]:
        """The graphs with units in place of entries, and the new words that are left in them."""
        if not self.entries:
            return [*graphs], []
        words = np.concatenate([x for arcs in graphs for x in (arcs.previous, arcs.word)])
        new, units = self.units(np.unique(words[words >= self.known]) - self.known)
        bonuses = (self.bonuses(arcs.word) * (arcs.unit == PAIR) for arcs in graphs)
        graphs = [arcs._replace(lm=arcs.lm + x) for arcs, x in zip(graphs, bonuses, strict=True)]
        return [with_numbers(arcs, self.known, units) for arcs in graphs], new


def with_numbers(arcs: Arcs, known: int, numbers: NDArray, phone_arcs: bool = False) -> Arcs:
    """The arcs with their words ``renumbered``."""
    names = ["previous", "word"] if phone_arcs else ["previous", "word", "unit"]
    return arcs._replace(**{n: renumbered(getattr(arcs, n), known, numbers) for n in names})
