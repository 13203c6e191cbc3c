"""Checks on a corpus before training. Each appends ``file:line: cause`` to a list of problems."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol, TypeVar

from asrstruct.errors import InputError
from asrstruct.formats.audio import AudioReader, AudioSource
from asrstruct.formats.lexicon import Lexicon

T = TypeVar("T")

_TAIL_SECONDS = 0.05


class Transcribed(Protocol):
    """Words and the ``file:line`` that they come from."""

    @property
    def words(self) -> tuple[str, ...]: ...

    @property
    def origin(self) -> str: ...


def read_or_report(read: Callable[[Path], T], path: Path | None, problems: list[str]) -> T | None:
    """What ``read`` makes of the file, or None if there is no path or the file is refused."""
    if path is None:
        return None
    try:
        return read(path)
    except InputError as error:
        problems.extend(error.problems)
        return None


def check_audio(source: AudioSource, origin: str, problems: list[str]) -> tuple[int, float] | None:
    """The sample rate and seconds of a whole recording, or None if it cannot be read.

    The end of a file is decoded too, since a truncated file keeps a sound header.
    """
    reader = AudioReader()
    try:
        rate, seconds = reader.probe(source)
        if seconds > 0:
            reader.read(replace(source, start=max(0.0, seconds - _TAIL_SECONDS)))
    except InputError as error:
        problems.extend(f"{origin}: {problem}" for problem in error.problems)
        return None
    return rate, seconds


def check_has_words(transcripts: Sequence[Transcribed], problems: list[str]) -> None:
    """A set of nothing but empty transcripts can be neither trained on nor scored."""
    if transcripts and not any(transcript.words for transcript in transcripts):
        problems.append(f"{transcripts[0].origin}: every transcript in this file is empty")


def _missing_words(
    transcripts: Iterable[Transcribed], lexicon: Lexicon
) -> list[tuple[str, str, int]]:
    """Each word that the lexicon lacks, as first spelled, with its first place and its count."""
    first: dict[str, tuple[str, str]] = {}
    counts: Counter[str] = Counter()
    for transcript in transcripts:
        for word in transcript.words:
            if word not in lexicon:
                first.setdefault(word.casefold(), (word, transcript.origin))
                counts[word.casefold()] += 1
    return [(word, origin, counts[key]) for key, (word, origin) in first.items()]


def check_vocabulary(
    transcripts: Iterable[Transcribed], lexicon: Lexicon, problems: list[str]
) -> None:
    """Report each word that the lexicon lacks once, at its first place."""
    if not lexicon.words:  # Its reader has said why; to list every word would bury that.
        return
    for word, origin, count in _missing_words(transcripts, lexicon):
        times = "once" if count == 1 else f"{count} times"
        problems.append(f"{origin}: word '{word}' is not in the lexicon (used {times})")


def vocabulary_notes(test: Sequence[Transcribed], lexicon: Lexicon) -> list[str]:
    """A note on the test words that the lexicon lacks, if there are any."""
    missing = _missing_words(test, lexicon)
    if not missing:
        return []
    examples = ", ".join(word for word, _, _ in missing[:5]) + (", ..." if missing[5:] else "")
    return [
        f"Test words missing from the lexicon, which cannot be recognised: "
        f"{sum(count for _, _, count in missing)} of {sum(len(t.words) for t in test)} "
        f"({examples})."
    ]


def check_count(name: str, value: object, least: int, problems: list[str]) -> None:
    """The setting ``corpus.<name>`` must be a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        problems.append(f"corpus.{name} must be a whole number of at least {least}, not {value!r}")
