"""What the spelling and the rarity of a word say, where a model spells words of its own."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, takewhile
from operator import eq

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.scorespace.base import Basis, PairFeature, Prior
from asrstruct.scorespace.evidence import SEARCH, Evidence
from asrstruct.scorespace.word_counts import WordCounts
from asrstruct.spaces.segment_lattice import SegmentLattice

_SIZE = 13
_FREQUENT_SHARE, _NEIGHBOUR_PRIOR, _USUAL_MATCH = 1e-3, 3.0, 3


class _Beginnings:
    """Spellings in order, to find those that begin as another does."""

    def __init__(self, words: Sequence[str]) -> None:
        self._words, self._sorted = words, sorted(words)

    def features(self, word: str, absent: Collection[str], frequent: Collection[str]) -> NDArray:
        """How many first letters it shares with another word, and whether a frequent word is one
        of its beginnings. The words ``absent`` do not count."""
        place, shared = bisect_left(self._sorted, word), 0
        for places in (range(place - 1, -1, -1), range(place, len(self._sorted))):
            near = (x for at in places if (x := self._sorted[at]) != word and x not in absent)
            shared = max(shared, sum(takewhile(bool, map(eq, word, next(near, "")))))
        joins = any(word[:end] in frequent for end in range(2, len(word)))
        return np.array([shared / _USUAL_MATCH - 1, joins])

    def chosen(self, flags: NDArray) -> set[str]:
        return {*compress(self._words, flags)}


def _counts(text: WordCounts, unseen: WordCounts | None, size: int) -> NDArray:
    """By word, with the sentence's edge last: its count, and the log-ratios by which a rare word
    is likelier after it and before it than anywhere. Words said at most once stand for new ones.
    """
    previous, word = (x.numpy() % size for x in text.pairs)
    signs = np.ones(len(word))
    if unseen is not None:
        own = [x.numpy() % size for x in unseen.pairs]
        previous, word = np.append(previous, own[0]), np.append(word, own[1])
        signs = np.append(signs, -np.ones(len(own[0])))
    counts = np.bincount(word, signs, size)
    is_rare = counts <= 1
    share = (counts[is_rare].sum() + 1) / (counts.sum() + 2)

    def ratios(centre: NDArray, neighbour: NDArray) -> NDArray:
        seen, rare = (np.bincount(centre, x, size) for x in (signs, signs * is_rare[neighbour]))
        for table in (seen, rare):
            table[is_rare] = table[is_rare].sum()
        return np.log((rare / share + _NEIGHBOUR_PRIOR) / (seen + _NEIGHBOUR_PRIOR))

    return np.stack([counts, ratios(previous, word), ratios(word, previous)])


def _features(basis: Basis, evidence: Evidence) -> Tensor:
    space, text = evidence.space, basis.text
    if not isinstance(space, SegmentLattice) or space.phone_arcs or text is None:
        raise InputError("scorespace spelling needs a lattice of word arcs")
    words, known = [*basis.words, ""], len(basis.words) - len(space.new_words)
    is_new = np.array([False] * known + [not new.is_listed for new in space.new_words] + [False])
    lengths = np.array([*map(len, words)])
    relative = lengths.clip(min=1) / lengths[:known].mean()
    of_length = is_new * np.stack([2 * relative - 2, (relative - 1) ** 2, np.log(relative)])
    sides = [(_Beginnings([w[::step] for w in words[:known]]), step) for step in (1, -1)]
    everything = _counts(text, None, len(words))

    utterance, previous, word = (x.numpy() for x in moved(space.pairs, CPU))
    features = np.zeros((_SIZE, len(word)), np.float32)
    for row in range(len(space.lengths)):
        unseen, own = evidence.unseen_text[row : row + 1], utterance == row
        counts, after, before = _counts(text, unseen[0], len(words)) if unseen else everything
        is_rare, is_word = counts <= 1, lengths > 0
        is_frequent = ~is_rare & (counts >= _FREQUENT_SHARE * counts.sum())
        of_letters, said = np.zeros((len(sides), 2, len(words))), np.unique(word[own])
        for table, (side, step) in zip(of_letters, sides, strict=True):
            kinds = side.chosen((counts == 0) & (everything[0] > 0)), side.chosen(is_frequent)
            for number in said[is_new[said]]:
                table[:, number] = side.features(words[number][::step], *kinds)
        of_count = [is_rare & ~is_new, (counts <= 2) & (relative < 0.6), np.log1p(counts) / 5]
        of_word = [*of_length, *of_letters.reshape(-1, len(words)), *of_count, lengths / 5]
        first, second = previous[own], word[own]
        of_pair = [after[first] * is_rare[second], before[second] * is_rare[first]]
        features[:, own] = [*((x * is_word)[second] for x in of_word), *of_pair]
    return moved(torch.from_numpy(features), space.lm.device)


@dataclass(frozen=True)
class Spelling(PairFeature):
    """A few shared weights against the usual faults of spelling by ear: words joined and split.

    A new word has its length, and how its two ends match known words. Any word has its rarity in
    the training text, and a rare or new one has how often such words stand beside its neighbours.
    """

    spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {"shared": Prior((_SIZE,), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        features = evidence.remember(SEARCH, "spelling", lambda: _features(basis, evidence))
        return weights["shared"] @ features.to(weights["shared"].dtype)
