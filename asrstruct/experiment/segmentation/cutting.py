"""From the alignment of a long recording to the utterances that can be trained on."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.system.alignment.result import AlignedWord, Alignment, Stretch

DROPPED = "dropped.txt"

_LENGTHS = (3.0, 300.0)  # that the longest utterance may be given
_LONGEST_PAUSE, _MARGIN = 1.0, 0.4
_FEWEST_WORDS, _SHORTEST_SECONDS = 3, 1.0  # of an utterance that borders on a disagreement
_UNSAID_WORDS, _WORD_SECONDS = 2, 0.1
_CAUSES = {
    "no_text": "speech without text",
    "wrong_text": "wrong text",
    "doubtful": "doubtful words",
    "too_short": "scraps between those",
    "refused": "whole recordings",
}


class Dropped(NamedTuple):
    """Seconds of a recording's file that are left out. ``cause`` is a ``Stretch``'s kind, or
    ``doubtful``, ``too_short`` or ``refused``, whose ``text`` is the reason."""

    recording: str
    start: float
    end: float
    cause: str
    text: str


@dataclass
class Segmentation:
    """What is kept and dropped of some recordings, which have so many ``seconds`` and ``words``."""

    kept: list[Utterance] = field(default_factory=list)
    dropped: list[Dropped] = field(default_factory=list)
    recordings: int = 0
    seconds: float = 0.0
    words: int = 0

    def add(self, other: Segmentation) -> None:
        for name, value in vars(other).items():
            vars(self)[name] += value

    @property
    def summary(self) -> str:
        unit, size = ("hours", 3600) if self.seconds >= 1800 else ("minutes", 60)
        kept, by_cause = sum(map(seconds_of, self.kept)), defaultdict[str, float](float)
        for one in self.dropped:
            by_cause[one.cause] += one.end - one.start
        parts = [(by_cause[cause], name) for cause, name in _CAUSES.items() if by_cause[cause]]
        parts.append((max(self.seconds - kept - sum(by_cause.values()), 0), "pauses and noise"))
        share = 100 * sum(len(u.words) for u in self.kept) / max(self.words, 1)
        return (
            f"{self.recordings} recordings of {self.seconds / size:.2f} {unit} were aligned. "
            f"Kept {kept / size:.2f} {unit} in {len(self.kept):,} utterances, with {share:.1f}% of "
            f"the words. Dropped {max(self.seconds - kept, 0) / size:.2f} {unit}: "
            f"{', '.join(f'{seconds / size:.2f} of {name}' for seconds, name in parts)}."
        )

    @property
    def dropped_list(self) -> str:
        return "".join(
            f"{x.recording} {x.start:.2f} {x.end:.2f} {x.cause} {x.text}".rstrip() + "\n"
            for x in self.dropped
        )


def check_limits(max_seconds: float, min_confidence: float, named: Callable[[str], str]) -> None:
    limits = {"max_seconds": (max_seconds, *_LENGTHS), "min_confidence": (min_confidence, 0, 1)}
    for name, (value, least, most) in limits.items():
        if not least <= value <= most:
            raise InputError(
                f"{named(name)} must lie between {least:g} and {most:g}, not {value:g}"
            )


def seconds_of(piece: Utterance) -> float:
    return (piece.audio.end or 0.0) - piece.audio.start


def refused(whole: Utterance, seconds: float, reason: str) -> Segmentation:
    start = whole.audio.start
    dropped = Dropped(whole.id, start, start + seconds, "refused", " ".join(reason.split()))
    return Segmentation([], [dropped], 1, seconds, len(whole.words))


def _agreeing(is_good: Sequence[bool], breaks: set[int]) -> Iterator[range]:
    """The longest runs of good words that have no break before any but their first."""
    first = 0
    for number in range(len(is_good) + 1):
        if number == len(is_good) or not is_good[number] or number in breaks:
            yield from [range(first, number)] * (number > first)
            first = number + (number == len(is_good) or not is_good[number])


def _at_pauses(
    words: Sequence[AlignedWord], run: range, speakers: Sequence[str], longest: float
) -> Iterator[range]:
    """Cut at long pauses and changes of speaker. What is still too long is cut at the longest
    pause that leaves neither side under a quarter of the longest length."""

    def pause(number: int) -> float:
        return words[number].start - words[number - 1].end

    ends = [n for n in run[1:] if pause(n) > _LONGEST_PAUSE or speakers[n] != speakers[n - 1]]
    first, longest = run.start, longest - 2 * _MARGIN
    for end in (*ends, run.stop):
        while words[end - 1].end - words[first].start > longest and end - first > 1:
            low, last = words[first].start, first + 1
            while last + 1 < end and words[last].end - low <= longest:
                last += 1

            def merit(n: int, low: float = low, high: float = words[end - 1].end) -> tuple:
                return (
                    min(words[n - 1].end - low, high - words[n].start) >= longest / 4,
                    pause(n),
                    n,
                )

            yield range(first, first := max(range(first + 1, last + 1), key=merit))
        yield range(first, first := end)


def _speakers_and_origins(whole: Utterance) -> tuple[list[str], list[str]]:
    """Those of each word."""
    own = [passage for passage in whole.passages for _ in passage.words]
    speakers = ["_".join((p.speaker or "").split()) or whole.speaker for p in own]
    count = len(whole.words)
    return speakers or [whole.speaker] * count, [p.origin for p in own] or [whole.origin] * count


def _without_unsaid(alignment: Alignment) -> tuple[list[int], list[Stretch], list[Stretch]]:
    """Speech runs on past a word or two that were not said, so it need not be cut there.
    Where a pause has room for them, the model may have taken them for silence.

    Gives the numbers of the other words, the other stretches renumbered, and those passed over.
    """
    passed, others = list[Stretch](), list[Stretch]()
    for stretch in alignment.stretches:
        is_slip = stretch.kind == "not_said" and stretch.last - stretch.first <= _UNSAID_WORDS
        around = alignment.words[max(stretch.first - 1, 0) : stretch.last + 1]
        is_slip &= len(around) == stretch.last - stretch.first + 2
        is_slip = is_slip and around[-1].start - around[0].end < _WORD_SECONDS
        (passed if is_slip else others).append(stretch)
    gone = {number for stretch in passed for number in range(stretch.first, stretch.last)}
    left = [number for number in range(len(alignment.words)) if number not in gone]
    place = partial(bisect_left, left)
    return left, [s._replace(first=place(s.first), last=place(s.last)) for s in others], passed


def cut_recording(
    whole: Utterance, alignment: Alignment, longest: float, min_confidence: float
) -> Segmentation:
    """The utterances last at most ``longest`` seconds, unless one word does, and never overlap."""
    (left, stretches, passed), offset = _without_unsaid(alignment), whole.audio.start
    words = [alignment.words[number] for number in left]
    said, speakers, origins = (
        [column[number] for number in left]
        for column in (whole.words, *_speakers_and_origins(whole))
    )
    unsaid = [
        Dropped(whole.id, offset + s.start, offset + s.end, s.kind, alignment.text_of(s))
        for s in passed
    ]
    result = Segmentation([], unsaid, 1, alignment.seconds, len(whole.words))

    def drop(start: float, end: float, cause: str, first: int, last: int) -> None:
        text = " ".join(said[first:last])
        result.dropped.append(Dropped(whole.id, offset + start, offset + end, cause, text))

    is_good = [word.found and word.confidence >= min_confidence for word in words]
    # For the gap before each word, how far the utterances on its two sides may reach into it.
    left_limits = [*(word.start for word in words), alignment.seconds]
    right_limits = [0.0, *(word.end for word in words)]
    for stretch in stretches:
        drop(stretch.start, stretch.end, stretch.kind, stretch.first, stretch.last)
        is_good[stretch.first : stretch.last] = [False] * (stretch.last - stretch.first)
        left_limits[stretch.first] = min(left_limits[stretch.first], stretch.start)
        right_limits[stretch.last] = max(right_limits[stretch.last], stretch.end)
        if stretch.kind == "not_said":
            left_limits[stretch.first] = right_limits[stretch.first]
            right_limits[stretch.last] = left_limits[stretch.last]
    is_doubtful = [word.found and word.confidence < min_confidence for word in words]
    for run in _agreeing(is_doubtful, breaks := {s.first for s in stretches}):
        drop(words[run[0]].start, words[run[-1]].end, "doubtful", run.start, run.stop)

    for run in _agreeing(is_good, breaks):
        for part in _at_pauses(words, run, speakers, longest):
            start, end = words[part[0]].start, words[part[-1]].end
            borders = (part.start == run.start and (run.start > 0 or 0 in breaks)) or (
                part.stop == run.stop and (run.stop < len(words) or run.stop in breaks)
            )
            is_scrap = len(part) < _FEWEST_WORDS or end - start < _SHORTEST_SECONDS
            if end <= start or (borders and is_scrap):
                drop(start, end, "too_short", part.start, part.stop)
                continue
            start -= min(max(start - right_limits[part.start], 0) / 2, _MARGIN)
            end += min(max(left_limits[part.stop] - end, 0) / 2, _MARGIN)
            times = (round(offset + time, 3) for time in (start, min(end, alignment.seconds)))
            audio = replace(whole.audio, start=next(times), end=next(times))
            piece = Utterance(
                f"{whole.id}-{round(100 * start):07d}",
                audio,
                tuple(said[part.start : part.stop]),
                speakers[part.start],
                whole.group,
                origins[part.start],
                whole.audio_origin,
                condition=whole.condition,
            )
            result.kept.append(piece)
    result.dropped.sort()
    return result
