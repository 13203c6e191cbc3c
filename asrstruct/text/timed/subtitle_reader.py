"""Reading SubRip (SRT) and WebVTT as leniently as players do. Only what is spoken is kept."""

from __future__ import annotations

import html
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines
from asrstruct.text.timed.passages import Passage, in_order

_logger = logging.getLogger(__name__)

_CLOCK = r"-?\d{1,6}(?: ?: ?\d{1,4}){1,3}(?: ?[.,] ?\d{1,9})?|-?\d{1,6}[.,]\d{1,9}"
_ARROW = r"(?:[-\u2013\u2014]{1,3} ?(?:>|&gt;)|\u2192)"
_TIMES = re.compile(rf"(?:\d{{1,9}}\s+)??({_CLOCK})\s*{_ARROW}\s*({_CLOCK})(?:\s.*)?", re.ASCII)
_DAMAGED_TIMES = re.compile(r"\S{0,6}:\S{1,6}:\S{1,12}\s*-->.{0,80}|\d\d:\d\d:\d\d[,.]\d{3}[- ]*")
_NOT_CUES = re.compile(r"(WEBVTT|NOTE)(\s.*)?|STYLE|REGION")

_VOICE = re.compile(r"<v(?:\.[^\s<>]{0,80})?\s([^<>]{1,80})>")
_RUBY = re.compile(r"<rt>[^<>]*", re.IGNORECASE)
_BREAK = re.compile(r"<br ?/?>|\\[Nn](?![a-z])|\\N")
_STYLE = re.compile(
    r"</?\s?(?:[ibusvc]|font|span|lang|ruby|rt|em|strong)(?:[.\s][^<>]{0,200})?>|<[\d:.,]{5,20}>"
    r"|\{(?:\\[^{}]{0,200}|/?[ibu]|[a-z]:[^{}]{0,40})\}",
    re.IGNORECASE,
)
_ENTITY = re.compile(r"&#?\w{1,10};")
_INVISIBLE = dict.fromkeys(map(ord, "\u2060\u200e\u200f\u202a\u202b\u202c"))
_NOTES = re.compile("[\u2669-\u266c\U0001f3b5\U0001f3b6]")
_SOUND = re.compile(r"\[[^][]{0,200}\]|^\([^()]{0,200}\)(?=:|$)", re.MULTILINE)
_IN_PARENTHESES = re.compile(r"\([^()]{0,200}\)")
_TURN = re.compile(r">{2,3}\s*|[-\u2013\u2014](?![->\d])\s*")
_NAME = re.compile(r"([^\W\d_][\w.'-]{0,30}(?: #?[\w.'-]{1,30}){0,2}) ?:(?:\s+|$)")
_BRACKETED_NAME = re.compile(r"\[([^][]{1,40})\]:\s*")
_ABUTTING_SECONDS = 0.1


@dataclass
class _Cue:
    start: float
    end: float
    number: int
    lines: list[str] = field(default_factory=list)


def _seconds(clock: str) -> float:
    """Hours may be missing, and a colon may stand for the decimal mark. No time is negative."""
    whole, _, fraction = clock.replace(" ", "").replace(",", ".").partition(".")
    parts = whole.split(":")
    if len(parts) == 4:
        fraction = parts.pop()
    seconds = sum(int(part) * 60**place for place, part in enumerate(reversed(parts)))
    return 0.0 if clock[0] == "-" else seconds + float(f"0.{fraction}")


def _cues(path: Path, lines: Sequence[tuple[int, str]]) -> list[_Cue]:
    """A cue lasts until the next one's times, whether or not a blank line comes between."""
    cues = list[_Cue]()
    is_vtt = path.suffix.lower() == ".vtt" or any(x.startswith("WEBVTT") for _, x in lines[:1])
    times = [_TIMES.fullmatch(line) for _, line in lines]
    are_times = [
        bool(t or _DAMAGED_TIMES.fullmatch(x)) for t, (_, x) in zip(times, lines, strict=True)
    ]
    is_skipped, index, damaged = False, 0, list[int]()
    for row, (number, line) in enumerate(lines):
        opens_block = not row or lines[row - 1][0] < number - 1
        precedes_times = row + 1 < len(lines) and are_times[row + 1]
        touches_times = precedes_times and lines[row + 1][0] == number + 1
        is_number = precedes_times and line.isascii() and line.isdigit() and len(line) < 10
        if found := times[row]:
            start, end = _seconds(found[1]), _seconds(found[2])
            cues.append(_Cue(start, max(start, end), number))
            is_skipped = False
        elif are_times[row]:
            damaged.append(number)
            reached = cues[-1].end if cues else 0.0
            cues.append(_Cue(reached, reached, number))
            is_skipped = False
        elif is_number and (
            (opens_block and touches_times)
            or (int(line) == index + 1 and (touches_times or (opens_block and not is_vtt)))
        ):
            index = int(line)
        elif not (is_vtt and opens_block and touches_times):  # which is a cue's identifier
            if opens_block:
                is_skipped = is_vtt and bool(_NOT_CUES.fullmatch(line))
            if cues and not is_skipped:
                cues[-1].lines.append(line)
    if not any(times):
        first = damaged[0] if damaged else lines[0][0] if lines else 1
        raise InputError(
            f"{path}:{first}: holds no subtitles; expected a line of times such as "
            "'00:00:01,000 --> 00:00:03,500' before each text"
        )
    if damaged:
        _logger.warning(
            "%s:%d: the times of %d cues cannot be read, so each follows the cue before it",
            *(path, damaged[0], len(damaged)),
        )
    return cues


def _plain(line: str) -> str:
    line = _STYLE.sub("", _RUBY.sub("", line)).replace("\\h", " ")
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), line).translate(_INVISIBLE).strip()


def _without_rolled_lines(cues: Sequence[_Cue]) -> None:
    """In roll-up captions, such as YouTube's, each cue begins with the last lines of the one
    before. Elsewhere a line that comes twice was said twice."""
    counts = []
    for before, cue in pairwise(cues):
        old, new = ([*map(_plain, one.lines[:4])] for one in (before, cue))
        shared = (n for n in range(len(new), 0, -1) if old[-n:] == new[:n])
        counts.append(next(shared, 0) if cue.start - before.end < _ABUTTING_SECONDS else 0)
    grows = any(0 < count < len(cue.lines) for count, cue in zip(counts, cues[1:], strict=True))
    if grows and 2 * sum(map(bool, counts)) > len(counts):
        for count, cue in zip(counts, cues[1:], strict=True):
            del cue.lines[:count]


def _without_sounds(text: str, is_in_capitals: bool) -> str:
    """Such as ``[door slams]`` or ``(LAUGHS)``. Other words in parentheses are spoken."""
    if not is_in_capitals:
        text = _IN_PARENTHESES.sub(lambda found: " " if found[0].isupper() else found[0], text)
    return _NOTES.sub(" ", _SOUND.sub(" ", text))


def _name(line: str, may_be_title: bool) -> re.Match[str] | None:
    """A name is in capitals or, where a turn can begin, has a capital on each word."""
    found = _NAME.match(line)
    is_title = found and all(w[0].isupper() or w[0] in "#0123456789" for w in found[1].split())
    return found if found and is_title and (may_be_title or found[1].isupper()) else None


def _turns(cue: _Cue, speaker: str | None) -> Iterator[tuple[str | None, str]]:
    """Each line with its speaker, who at first is the one that spoke last."""
    text = _VOICE.sub(lambda voice: f"\n{voice[0]}", _BREAK.sub("\n", "\n".join(cue.lines)))
    may_be_title = True
    for marked in filter(str.strip, text.split("\n")):
        line = _plain(marked)
        if turn := _TURN.match(line):
            line, speaker, may_be_title = line[turn.end() :], None, True
        if voice := _VOICE.match(marked):
            speaker = _plain(voice[1])
        elif name := _BRACKETED_NAME.match(line) or _name(_unqualified(line), may_be_title):
            line, speaker = name.string[name.end() :], name[1]
        may_be_title = line.endswith((".", "?", "!")) or (may_be_title and not line)
        yield speaker, line


def _unqualified(line: str) -> str:
    """``ANN (on the phone): ...`` as ``ANN: ...``."""
    return re.sub(r" ?[(\[][^][()]{0,80}[)\]](?=:)", "", line, count=1)


def read_subtitles(path: Path, lines: Sequence[tuple[int, str]] | None = None) -> list[Passage]:
    """In order of time, a passage for each speaker of each cue, with its words as written."""
    lines = [*read_lines(path)] if lines is None else lines
    cues, passages, speaker = sorted(_cues(path, lines), key=lambda cue: cue.start), [], None
    _without_rolled_lines(cues)
    is_in_capitals = "".join(_plain(line) for cue in cues for line in cue.lines).isupper()
    for cue in cues:
        turns: list[tuple[str | None, list[str]]] = []
        for speaker, line in _turns(cue, speaker):  # noqa: B020
            if not turns or turns[-1][0] != speaker:
                turns.append((speaker, []))
            turns[-1][1].append(line)
        for who, said in turns:
            words = _without_sounds("\n".join(said), is_in_capitals).split()
            passages.append(Passage(cue.start, cue.end, (*words,), who, f"{path}:{cue.number}"))
    return in_order(passages)
