"""An alignment as CTM, JSON, TextGrid tiers, subtitles and messages."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

from asrstruct.system.alignment.result import AlignedWord, Alignment
from asrstruct.text.timed.subtitles import Word
from asrstruct.text.timed.textgrid import Interval

_SLIVER_SECONDS = 0.001
_QUOTED_WORDS = 8


def _placed(words: Sequence[AlignedWord]) -> list[AlignedWord]:
    """Without the words for which the recording has no place."""
    return [word for word in words if word.found or word.end > word.start]


def ctm_text(alignment: Alignment, key: str, phones: bool, confidences: bool) -> str:
    def line(name: str, start: float, end: float) -> str:
        return f"{key} 1 {start:.2f} {end - start:.2f} {'_'.join(name.split())}"

    if phones:
        return "".join(f"{line(*phone)}\n" for phone in alignment.phones)
    words = _placed(alignment.words)
    return "".join(line(*w[:3]) + f" {w.confidence:.3f}" * confidences + "\n" for w in words)


def json_line(alignment: Alignment, phones: bool, **about: Any) -> str:
    """One object, whose first fields are those of ``about`` that are not None."""

    def times(start: float, end: float) -> dict[str, float]:
        return {"start": round(start, 3), "end": round(end, 3)}

    fields = {name: value for name, value in about.items() if value is not None}
    fields["text"] = " ".join(word.word for word in alignment.words)
    fields["words"] = [
        {"word": word, **times(start, end), "confidence": round(confidence, 4), "found": found}
        for word, start, end, confidence, found, _ in alignment.words
    ]
    fields["stretches"] = [
        {"kind": s.kind, **times(s.start, s.end), "first": s.first, "last": s.last}
        | {"text": alignment.text_of(s)}
        for s in alignment.stretches
    ]
    if phones:
        fields["phones"] = [{"phone": name, **times(a, b)} for name, a, b in alignment.phones]
    return json.dumps(fields, ensure_ascii=False) + "\n"


def _with_lengths(intervals: Sequence[Interval], seconds: float) -> list[Interval]:
    """Praat has no interval without a length, so such a one takes a little from its neighbour."""
    forward, reached = list[Interval](), 0.0
    for text, start, end in intervals:
        start = max(start, reached)
        forward.append((text, start, reached := max(end, start + _SLIVER_SECONDS)))
    backward, reached = list[Interval](), seconds
    for text, start, end in reversed(forward):
        end = min(end, reached)
        backward.append((text, reached := min(start, end - _SLIVER_SECONDS), end))
    return backward[::-1]


def tiers(alignment: Alignment, phones: bool) -> dict[str, list[Interval]]:
    """Those of a TextGrid. There is one of ``stretches`` only if any were found."""
    found = {"words": [word[:3] for word in _placed(alignment.words)]}
    if phones:
        found["phones"] = [*alignment.phones]
    if alignment.stretches:
        found["stretches"] = [
            (f"{s.kind} {alignment.text_of(s)}".rstrip(), s.start, s.end)
            for s in alignment.stretches
        ]
    return {name: _with_lengths(tier, alignment.seconds) for name, tier in found.items()}


def subtitle_words(
    alignment: Alignment, offset: float, passages: Sequence[int] = ()
) -> Iterator[list[Word]]:
    """For ``cues``: the timed words of each of the ``passages``, which are of so many words."""
    for first, last in pairwise(accumulate(passages or [len(alignment.words)], initial=0)):
        own = _placed(alignment.words[first:last])
        yield [(word.word, offset + word.start, offset + word.end) for word in own]


def messages(alignment: Alignment) -> Iterator[str]:
    """A sentence for each stretch."""
    for kind, start, end, first, last in alignment.stretches:
        words = [word.word for word in alignment.words[first:last]]
        if len(words) > _QUOTED_WORDS:
            words[_QUOTED_WORDS // 2 : -_QUOTED_WORDS // 2] = ["..."]
        span, text = f"{start:.2f} to {end:.2f} s", " ".join(words)
        which = f"word {last}" if last == first + 1 else f"words {first + 1} to {last}"
        yield {
            "no_text": f"{span}: this speech is not in the text",
            "not_said": f"{start:.2f} s: not said: {which}, '{text}'",
            "wrong_text": f"{span}: this speech does not match {which}, '{text}'",
        }[kind]
