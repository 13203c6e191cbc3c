"""Taking from references and hypotheses what is written but not said."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain

from asrstruct.evaluation.pairing import Pair, Text
from asrstruct.text.case import Casing
from asrstruct.text.normalisation import is_prose, unpunctuated


def _texts(systems: Sequence[Sequence[Pair]]) -> Iterator[Text]:
    for pair in chain(*systems):
        yield from filter(None, (pair.reference, pair.hypothesis))


def first_prose(systems: Sequence[Sequence[Pair]]) -> Text | None:
    return next((text for text in _texts(systems) if is_prose([text.text])), None)


def without_punctuation(pair: Pair) -> Pair:
    def plain(text: Text) -> Text:
        return text._replace(text=" ".join(chain(*unpunctuated(text.text.split()))))

    hypothesis = pair.hypothesis and plain(pair.hypothesis)
    return pair._replace(reference=plain(pair.reference), hypothesis=hypothesis)


def in_small_letters(systems: Sequence[list[Pair]]) -> list[list[Pair]]:
    """By the rules of the language of all. An utterance's own words settle what capitals hide."""
    if all(text.text.isascii() for text in _texts(systems)):
        return [*systems]
    language = Casing(word for text in _texts(systems) for word in text.text.split())

    def lowered(pair: Pair) -> Pair:
        casing = Casing((w for text in _texts([[pair]]) for w in text.text.split()), language)

        def small(text: Text) -> Text:
            return text._replace(text=" ".join(map(casing.lower, text.text.split())))

        hypothesis = pair.hypothesis and small(pair.hypothesis)
        return pair._replace(reference=small(pair.reference), hypothesis=hypothesis)

    return [[*map(lowered, pairs)] for pairs in systems]
