"""What every layout of a data set is read into: recordings, their segments, and transcripts."""

from __future__ import annotations

import math
import os
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath

from asrstruct.io.path_lookup import LONGEST_PATH, locate
from asrstruct.text.timed.passages import Passage


@dataclass(frozen=True)
class Recording:
    """``location`` is an absolute path, or a shell command to run in ``cwd`` if ``pipe``.

    A ``channel`` counts from 0; None is all of them.
    """

    id: str
    location: str
    pipe: bool
    origin: str
    cwd: str | None = None
    channel: int | None = None


@dataclass(frozen=True)
class Segment:
    """A stretch of a recording, in seconds. An ``end`` of None is the end of the recording.

    So is an ``end`` that falls short of it by no more than ``rounding``.
    """

    id: str
    recording: Recording
    start: float
    end: float | None
    origin: str
    rounding: float = 0.0


@dataclass(frozen=True)
class Transcript:
    """The words of an utterance, with its speaker and its timed ``passages`` if those are known."""

    id: str
    words: tuple[str, ...]
    speaker: str | None
    origin: str
    passages: tuple[Passage, ...] = ()

    def __post_init__(self) -> None:
        # A large corpus says each word many times, and every worker gets a copy of its text.
        object.__setattr__(self, "words", tuple(map(sys.intern, self.words)))


@dataclass(frozen=True)
class Row:
    """One utterance of a layout that lists them one by one. Ids that are empty are made up."""

    recording: Recording
    words: Sequence[str]
    origin: str
    id: str = ""
    speaker: str | None = None
    start: float = 0.0
    end: float | None = None
    rounding: float = 0.0
    text_origin: str = ""
    passages: tuple[Passage, ...] = ()

    @staticmethod
    def located(rows: Sequence[Row], folder: Path) -> list[Row]:
        """The rows of a list in ``folder``, with absolute paths in place of those that it wrote."""
        paths = iter(locate([r.recording.location for r in rows if not r.recording.pipe], folder))
        return [
            row
            if row.recording.pipe
            else replace(row, recording=replace(row.recording, location=next(paths)))
            for row in rows
        ]


@dataclass(frozen=True)
class Listing:
    """Every well-formed entry of a data set, by id, whether or not its counterparts were found.

    Transcripts that ``may_be_prose`` can have capitals and punctuation that are not spoken.
    ``skipped`` holds the problems of long recordings that training can do without.
    """

    recordings: dict[str, Recording] = field(default_factory=dict)
    segments: dict[str, Segment] = field(default_factory=dict)
    transcripts: dict[str, Transcript] = field(default_factory=dict)
    may_be_prose: bool = False
    notes: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        rows: Sequence[Row],
        problems: list[str],
        may_be_prose: bool = True,
        notes: Iterable[str] = (),
    ) -> Listing:
        """A row without an id is named by its file, and by its channel and start if need be."""
        listing = cls(may_be_prose=may_be_prose, notes=[*notes])
        fitting = []
        for row in rows:
            if row.recording.pipe or len(row.recording.location) <= LONGEST_PATH:
                fitting.append(row)
            else:
                problems.append(f"{row.origin}: a path may have at most {LONGEST_PATH} characters")
        names = file_ids(row.recording.location for row in fitting if not row.recording.id)
        uses = Counter((row.recording.location, row.recording.channel) for row in fitting)
        channels = Counter(location for location, _ in uses)
        for row in fitting:
            audio = row.recording
            name = audio.id or names[audio.location]
            if not audio.id and audio.channel is not None and channels[audio.location] > 1:
                name += f"-{audio.channel}"
            key = _token(row.id or name)
            if fault := time_fault(row.start, row.end):
                problems.append(f"{row.origin}: '{key}' {fault}")
                continue
            if not row.id and uses[audio.location, audio.channel] > 1:
                key += f"-{row.start * 1000:08.0f}"
            if not row.id and row.end and key in listing.segments:
                # Two speakers may start at once.
                speaker = _token(row.speaker or "") or None
                if speaker and speaker != listing.transcripts[key].speaker:
                    key += f"-{speaker}"
            if key in listing.segments:
                first = listing.segments[key].origin
                problems.append(f"{row.origin}: duplicate id '{key}', first at {first}")
                continue
            known = listing.recordings.setdefault(name, replace(audio, id=name))
            if (known.location, known.channel) != (audio.location, audio.channel):
                problems.append(
                    f"{row.origin}: {audio.location} and {known.location} would both be '{name}'; "
                    "rename one"
                )
                continue
            segment = Segment(key, known, row.start, row.end, row.origin, row.rounding)
            listing.segments[key] = segment
            speaker = _token(row.speaker or "") or None
            origin = row.text_origin or row.origin
            listing.transcripts[key] = Transcript(
                key, tuple(row.words), speaker, origin, row.passages
            )
        return listing


def time_fault(start: float, end: float | None) -> str | None:
    """What is wrong with a segment's times, if anything."""
    if not (math.isfinite(start) and math.isfinite(end or 0)):
        return "has a time that is out of range"
    if start < 0:
        return f"starts at a negative time, {start:g} s"
    if end is not None and end <= start:
        return f"ends at {end:g} s, which is not after its start at {start:g} s"
    return None


def _token(name: str) -> str:
    """Ids are written as one field of a line, in UTF-8, whatever bytes a file's name has."""
    try:
        name = os.fsencode(name).decode()
    except UnicodeDecodeError:
        name = os.fsencode(name).decode("latin-1")
    except UnicodeEncodeError:
        pass
    return "_".join(unicodedata.normalize("NFC", name).split())


def file_ids(paths: Iterable[str]) -> dict[str, str]:
    """A different id for each absolute path: its short name, with its suffix if that is shared."""
    names = _short_names({*paths})
    uses = Counter(names.values())
    names = {p: n + _token(PurePath(p).suffix) * (uses[n] > 1) for p, n in sorted(names.items())}
    return dict(zip(names, numbered([*names.values()]), strict=True))


def numbered(ids: Sequence[str]) -> list[str]:
    """The same ids, with ``-2``, ``-3`` and so on after those that repeat an earlier one."""
    taken, counts, found = {*ids}, Counter[str](), []
    for key in ids:
        counts[key] += 1
        while counts[key] > 1 and f"{key}-{counts[key]}" in taken:
            counts[key] += 1
        found.append(f"{key}-{counts[key]}" if counts[key] > 1 else key)
        taken.add(found[-1])
    return found


def _short_names(paths: set[str]) -> dict[str, str]:
    """Each file's stem, after as many of its folders as it takes to tell all the files apart."""
    parts = {path: (*PurePath(path).parent.parts[1:], PurePath(path).stem) for path in paths}
    distinct = len({*parts.values()})
    for depth in range(1, max(map(len, parts.values()), default=0) + 1):
        if len({names[-depth:] for names in parts.values()}) == distinct:
            return {path: _token("-".join(names[-depth:])) for path, names in parts.items()}
    return {}
