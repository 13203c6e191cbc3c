"""Timed words as subtitles, in SubRip (SRT) and WebVTT."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

Word = tuple[str, float, float]
"""Its text, start and end."""

LINE_CHARACTERS, LONGEST_SECONDS, PAUSE_SECONDS, SHORTEST_SECONDS = 42, 7.0, 0.5, 1.0
_OFF_CENTRE_SECONDS = 0.1  # of pause, that a cut at the very end must gain over one in the middle
# SRT has no escapes. An invisible word joiner parts what players would take for markup.
_SRT_MARKUP = re.compile(r"[<{\\]|--(?=>)|&(?=#?\w+;)")
_JOINER = "\u2060"


class Cue(NamedTuple):
    start: float
    end: float
    lines: tuple[str, ...]


def _lines(words: Sequence[Word]) -> tuple[str, ...]:
    """One line if the words fit it, or else the two that are nearest in length."""
    texts = [text for text, _, _ in words]
    if len(whole := " ".join(texts)) <= LINE_CHARACTERS or len(texts) == 1:
        return (whole,)
    spaces = [*accumulate(len(text) + 1 for text in texts[:-1])]
    space = min(spaces, key=lambda after: max(after - 1, len(whole) - after))
    return whole[: space - 1], whole[space:]


def _readable(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    """Cut at the longest pause near the middle, until every part fits a cue."""
    count, is_brief = len(words), words[-1][2] - words[0][1] <= LONGEST_SECONDS
    if count == 1 or (is_brief and max(map(len, _lines(words))) <= LINE_CHARACTERS):
        yield words
        return

    def merit(cut: int) -> float:
        return words[cut][1] - words[cut - 1][2] - _OFF_CENTRE_SECONDS * abs(2 * cut / count - 1)

    margin = max(count // 4, 1)
    cut = max(range(margin, count - margin + 1), key=merit)
    yield from _readable(words[:cut])
    yield from _readable(words[cut:])


def cues(utterances: Iterable[Sequence[Word]]) -> list[Cue]:
    """The cues of one recording, in order of time. No cue holds words of two utterances.

    A brief cue stays on screen for longer, where the next one leaves room.
    """
    found = []
    for words in filter(None, utterances):
        pauses = (n for n in range(1, len(words)) if words[n][1] - words[n - 1][2] >= PAUSE_SECONDS)
        for first, last in pairwise([0, *pauses, len(words)]):
            found += [Cue(w[0][1], w[-1][2], _lines(w)) for w in _readable(words[first:last])]
    found.sort()
    following = [*(cue.start for cue in found[1:]), float("inf")]
    return [
        cue._replace(end=max(cue.end, min(cue.start + SHORTEST_SECONDS, start)))
        for cue, start in zip(found, following, strict=False)
    ]


def _clock(seconds: float, decimal_mark: str) -> str:
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    whole, part = divmod(milliseconds, 1000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{whole:02}{decimal_mark}{part:03}"


def _block(cue: Cue, decimal_mark: str, text: str) -> str:
    return f"{_clock(cue.start, decimal_mark)} --> {_clock(cue.end, decimal_mark)}\n{text}\n\n"


def srt_text(subtitles: Iterable[Cue]) -> str:
    return "".join(
        f"{number}\n" + _block(cue, ",", _SRT_MARKUP.sub(rf"\g<0>{_JOINER}", "\n".join(cue.lines)))
        for number, cue in enumerate(subtitles, 1)
    )


def vtt_text(subtitles: Iterable[Cue]) -> str:
    blocks = (_block(cue, ".", html.escape("\n".join(cue.lines), False)) for cue in subtitles)
    return "".join(["WEBVTT\n\n", *blocks])


WRITERS = {"srt": srt_text, "vtt": vtt_text}
