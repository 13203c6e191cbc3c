"""Checks on a corpus before training. Each appends ``file:line: cause`` to a list of problems."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from asrstruct.audio.reader import AudioReader, AudioSource
from asrstruct.data.unlisted_words import Transcribed, unlisted_words
from asrstruct.errors import InputError
from asrstruct.text.lexicon import Lexicon

T = TypeVar("T")

_TAIL_SECONDS = 0.05
_OGG_SUFFIXES = (".opus", ".ogg", ".oga")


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

    The end of a file is decoded too, since a truncated file keeps a sound header. An Ogg file
    needs no such check, which is slow in it: its length is read from its last page.
    """
    reader = AudioReader()
    try:
        rate, seconds = reader.probe(source)
        if seconds > 0 and not source.path.lower().endswith(_OGG_SUFFIXES):
            reader.read(replace(source, start=max(0.0, seconds - _TAIL_SECONDS)))
    except InputError as error:
        problems.extend(f"{origin}: {problem}" for problem in error.problems)
        return None
    return rate, seconds


def check_has_words(transcripts: Sequence[Transcribed], problems: list[str]) -> None:
    """A set of nothing but empty transcripts can be neither trained on nor scored."""
    if transcripts and not any(transcript.words for transcript in transcripts):
        problems.append(f"{transcripts[0].origin}: every transcript in this file is empty")


def _script(words: Iterable[str]) -> str:
    """The commonest script of their letters, such as Latin."""
    letters = Counter(letter for word in words for letter in word if letter.isalpha())
    scripts: Counter[str] = Counter()
    for letter, count in letters.items():
        scripts[unicodedata.name(letter, "unknown").split()[0].capitalize()] += count
    return max(scripts, key=scripts.__getitem__, default="no")


def _bare(word: str) -> str:
    parts = unicodedata.normalize("NFKD", word.casefold())
    return "".join(part for part in parts if part.isalpha())


def _likely_cause(missing: Sequence[str], lexicon: Lexicon) -> str:
    """Why a lexicon lacks all these words."""

    def most(found: Iterable[bool]) -> bool:
        return 2 * sum(found) > len(missing)

    first, variant = lexicon.words[0], lexicon.pronunciations(lexicon.words[0])[0]
    phones = {p.casefold() for w in lexicon.words for v in lexicon.pronunciations(w) for p in v}
    if most(word.casefold() in phones for word in missing):
        return (
            "they are among its phones, so its columns are in another order, or the transcripts "
            f"hold phones. Its first entry reads as the word '{first}' with the phones "
            f"'{' '.join(variant)}'; expected 'word phone ...'"
        )
    bare = {_bare(word): word for word in lexicon.words}
    if most(alike := [_bare(word) in bare and bool(_bare(word)) for word in missing]):
        word = missing[alike.index(True)]
        return (
            "it differs from the transcripts in punctuation, accents or marks, with "
            f"'{bare[_bare(word)]}' for '{word}'"
        )
    if (ours := _script(missing)) != (its := _script(lexicon.words)):
        return (
            f"it is for another language, or has another layout than 'word phone ...': its words, "
            f"such as '{first}', are in {its} script, and the transcripts in {ours} script"
        )
    return (
        f"it is for another language or task; its {len(lexicon.words):,} words start with "
        f"{', '.join(lexicon.words[:3])}"
    )


def check_vocabulary(
    transcripts: Sequence[Transcribed], lexicon: Lexicon, problems: list[str]
) -> None:
    """Refuse a lexicon that lacks most of the words. A few are guessed later.

    Another language may share many short and common words, so the different words count too, if
    they make up over a quarter of the text.
    """
    if not lexicon.words:  # Its reader has said why.
        return
    missing = unlisted_words(transcripts, lexicon)
    said = Counter(word.casefold() for transcript in transcripts for word in transcript.words)
    count, total = sum(entry.count for entry in missing), said.total()
    if count > total / 2 or (count > total / 4 and len(missing) > len(said) / 2):
        words = [entry.word for entry in missing]
        problems += [
            f"{lexicon.path}: lacks most of the training words: {len(words):,} of {len(said):,}, "
            f"which are {100 * count / total:.0f}% of the text, such as {', '.join(words[:5])} "
            f"('{words[0]}' is at {missing[0].origin})",
            f"{lexicon.path}: letter case is ignored, so the likely cause is that "
            f"{_likely_cause(words, lexicon)}",
        ]


def check_hours(name: str, value: object, problems: list[str]) -> None:
    """The setting ``corpus.<name>`` must be positive, if it is set."""
    if value is not None and not (isinstance(value, int | float) and value > 0):
        problems.append(f"corpus.{name} must be a positive number or null, not {value!r}")


def check_count(name: str, value: object, least: int, problems: list[str]) -> None:
    """The setting ``corpus.<name>`` must be a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        problems.append(f"corpus.{name} must be a whole number of at least {least}, not {value!r}")
