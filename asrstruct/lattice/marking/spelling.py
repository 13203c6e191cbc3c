"""Words as sequences of numbered phones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.text.case import caseless

_Lexicon = Mapping[str, Sequence[str]]
_WORDS_SHOWN = 10


def pronounce(words: Sequence[str], lexicon: _Lexicon | None) -> list[Sequence[str]]:
    """Each word's phones, looked up in any letter case; without a lexicon, the word itself."""
    if lexicon is None:
        return [(caseless(word),) for word in words]
    wanted = {caseless(word): word for word in words}
    found = {}
    for key, word in wanted.items():
        for form in (key.upper(), word, key):
            if form in lexicon and caseless(form) == key:
                found[key] = lexicon[form]
    if len(found) < len(wanted):
        for word in lexicon:
            if caseless(word) in wanted:
                found.setdefault(caseless(word), lexicon[word])
    if missing := [f"'{word}'" for key, word in wanted.items() if key not in found]:
        more = f" and {len(missing) - _WORDS_SHOWN} more" if len(missing) > _WORDS_SHOWN else ""
        raise InputError(f"the lexicon lacks {', '.join(missing[:_WORDS_SHOWN])}{more}")
    if any(isinstance(phones, str) for phones in found.values()):
        raise TypeError("the lexicon must give each word a sequence of phones, not one string")
    return [found[caseless(word)] for word in words]


def numbered_phones(
    reference: Sequence[str], words: Sequence[str], lexicon: _Lexicon | None
) -> tuple[list[int], list[list[int]], tuple[str, ...]]:
    """The reference's phones, each word's after none for label 0, and the phones by number."""
    if isinstance(reference, str):
        raise TypeError("reference must be a sequence of words, not one string")
    numbers: dict[str, int] = {}
    pronunciations = [
        [numbers.setdefault(phone, len(numbers) + 1) for phone in word]
        for word in pronounce([*reference, *words], lexicon)
    ]
    truth = [phone for word in pronunciations[: len(reference)] for phone in word]
    return truth, [[], *pronunciations[len(reference) :]], ("", *numbers)


def phone_graph(
    sources: NDArray, targets: NDArray, labels: NDArray, pronunciations: Sequence[Sequence[int]]
) -> tuple[NDArray, NDArray, NDArray]:
    """The graph with a chain of phone arcs for each word, its nodes still in topological order."""
    chains = [phones or [0] for phones in pronunciations]
    offsets = np.cumsum([0, *map(len, chains)])
    # Arcs with one label and one target share a chain, whose nodes come just before that target.
    keys, chain_of = np.unique(targets * len(chains) + labels, return_inverse=True)
    ends, words = np.divmod(keys, len(chains))
    lengths = np.diff(offsets)[words]
    added = np.zeros(int(targets.max(initial=0)) + 1, np.int64)
    np.add.at(added, ends, lengths)
    numbers = np.arange(len(added)) + np.cumsum(added)
    lasts = np.cumsum(lengths) - 1
    firsts, owners = lasts - lengths + 1, np.repeat(np.arange(len(keys)), lengths)
    links = np.arange(len(owners))
    inner = links + ends[owners]
    following = inner + 1
    following[lasts] = numbers[ends]
    phones = np.concatenate(chains)[offsets[words[owners]] + links - firsts[owners]]
    return (
        np.concatenate([numbers[sources], inner]),
        np.concatenate([inner[firsts][chain_of], following]),
        np.concatenate([np.zeros_like(labels), phones]),
    )
