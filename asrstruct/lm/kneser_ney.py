"""Estimating an n-gram model from text."""

from __future__ import annotations

import itertools
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.lm.model import END, MARKERS, START, UNKNOWN, NgramModel
from asrstruct.lm.trie import NgramTrie
from asrstruct.text.case import Casing, caseless

_DEFAULT_DISCOUNTS = (0.5, 1.0, 1.5)
_MAX_ORDER = 999  # as in ARPA headers that can be read back


class _Level(NamedTuple):
    """The distinct n-grams of one order. Prefixes and suffixes index the order below."""

    prefixes: NDArray
    tokens: NDArray
    suffixes: NDArray
    counts: NDArray


def estimate_ngram(
    sentences: Iterable[Sequence[str]],
    order: int,
    words: Sequence[str] | None = None,
    *,
    max_words: int | None = None,
) -> NgramModel:
    """An interpolated modified Kneser-Ney model (Chen and Goodman, 1998), in back-off form.

    Each sentence is a sequence of words; ``<s>`` and ``</s>`` in it are ignored, and so is letter
    case. The vocabulary is ``words``, or else the text's words, commonest first and in their
    commonest spelling, up to ``max_words``. Other words count as ``<unk>``, which the model has
    only if they occur. The unigrams are interpolated with a uniform distribution, so that no word
    is impossible. The cost is one sort of the text for each order.
    """
    if not 1 <= order <= _MAX_ORDER:
        raise InputError(f"the order is at least 1 and at most {_MAX_ORDER}, not {order}")
    if max_words is not None and (max_words < 0 or words is not None):
        raise InputError("max_words cannot be negative, or be given together with words")
    words, text = _encode(sentences, words, max_words)
    size, start, unknown = len(words) + len(MARKERS), len(words) + 1, len(words) + 2
    levels = _count(text, size, start, order)

    possible = np.ones(size)
    possible[start], possible[unknown] = 0, levels[0].counts[unknown] > 0
    probs = possible / possible.sum()
    keys, log_probs, backoffs = [], [], []
    num_histories, first_history = 1, 0
    for prefixes, tokens, suffixes, counts in levels:
        discounts = _discounts(counts)[np.minimum(counts, 3)]
        totals = np.bincount(prefixes, counts, num_histories)
        spared = np.bincount(prefixes, discounts, num_histories)
        weights = np.divide(spared, totals, out=np.ones(num_histories), where=totals > 0)
        discounted = (counts - discounts) / np.maximum(totals, 1)[prefixes]
        probs = discounted + weights[prefixes] * probs[suffixes]
        keys.append((first_history + prefixes) * size + tokens)
        with np.errstate(divide="ignore"):
            log_probs.append(np.log(probs).astype(np.float32))
        backoffs.append(np.log(weights).astype(np.float32))
        num_histories, first_history = len(counts), first_history + num_histories
    backoffs = [*backoffs[1:], np.zeros(num_histories, np.float32)]
    return NgramModel(words, NgramTrie.from_levels(keys, log_probs, backoffs))


def _encode(
    sentences: Iterable[Sequence[str]], words: Sequence[str] | None, max_words: int | None
) -> tuple[list[str], NDArray]:
    """The vocabulary, and the tokens of all sentences, each between ``<s>`` and ``</s>``."""
    numbers: dict[str, int] = defaultdict(itertools.count(2).__next__)
    numbered = array("i")
    for sentence in sentences:
        if isinstance(sentence, str):
            raise InputError("a sentence is a sequence of words, not a string: split it")
        numbered.extend([0, *map(numbers.__getitem__, sentence), 1])
    if words is None:
        counts = np.bincount(numbered, minlength=2)[2:].tolist()
        words = _commonest_first(dict(zip(numbers, counts, strict=True)))[:max_words]
    tokens = {marker: token for token, marker in enumerate(MARKERS, len(words))}
    for token, word in enumerate(words):
        if tokens.get(key := caseless(word), token) != token and key != UNKNOWN:
            raise InputError(f"'{word}' is a sentence boundary, or is in the vocabulary twice")
        tokens[key] = token
    boundaries = [tokens[START], tokens[END]]
    tokens[START] = tokens[END] = -1
    casing = Casing(words)
    tokens = {casing.key(word): token for token, word in enumerate(words)} | tokens
    keys = (key if (key := caseless(word)) in tokens else casing.listed(word) for word in numbers)
    token_of = [*boundaries, *(tokens.get(key, tokens[UNKNOWN]) for key in keys)]
    text = np.array(token_of, np.int32)[np.asarray(numbered)]
    return list(words), text[text >= 0]


def _commonest_first(counts: dict[str, int]) -> list[str]:
    spellings: dict[str, str] = {}
    totals: dict[str, int] = defaultdict(int)
    for word in sorted(counts, key=lambda word: (-counts[word], word)):
        if (key := caseless(word)) not in MARKERS:
            spellings.setdefault(key, word)
            totals[key] += counts[word]
    return [spellings[key] for key in sorted(totals, key=lambda key: (-totals[key], key))]


def _count(text: NDArray, size: int, start: int, order: int) -> list[_Level]:
    """Each order's n-grams, with Kneser-Ney's counts.

    Below the highest order, that is the number of different words seen before the n-gram. One
    that starts with ``<s>`` has none, and keeps the number of times that it occurs.
    """
    predicted = text != start
    every = np.arange(size)
    levels = [_Level(every * 0, every, every, np.bincount(text[predicted], minlength=size))]
    ending = text.astype(np.int64)  # the n-gram that ends at each position, or -1
    for _ in range(1, order):
        ends = 1 + np.flatnonzero(predicted[1:] & (ending[:-1] >= 0))
        keys, ngrams, counts = np.unique(
            ending[ends - 1] * size + text[ends], return_inverse=True, return_counts=True
        )
        suffixes = np.empty(len(keys), np.int64)
        suffixes[ngrams] = ending[ends]
        preceded = np.bincount(suffixes, minlength=len(levels[-1].counts))
        np.copyto(levels[-1].counts, preceded, where=preceded > 0)
        levels.append(_Level(keys // size, keys % size, suffixes, counts))
        ending.fill(-1)
        ending[ends] = ngrams
    return levels


def _discounts(counts: NDArray) -> NDArray:
    """What is taken from a count of 0, 1, 2, and 3 or more.

    The closed-form estimates need n-grams with each count from 1 to 4. Where a text is too small
    or too regular for them to lie between zero and the count, fixed discounts serve.
    """
    having = np.bincount(np.minimum(counts, 5), minlength=6)[1:5]
    if having.all():
        scale, count = having[0] / (having[0] + 2 * having[1]), np.arange(1, 4)
        discounts = count - (count + 1) * scale * having[1:] / having[:-1]
        if (discounts > 0).all():
            return np.append(0.0, discounts)
    return np.append(0.0, _DEFAULT_DISCOUNTS)
