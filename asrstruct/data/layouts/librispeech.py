"""LibriSpeech's layout: ``speaker/chapter/`` folders, each with one list of ``id words`` lines."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines

Said = tuple[Sequence[str], str]
"""Words and their ``file:line``."""


def is_transcript_list(path: Path) -> bool:
    """Multilingual LibriSpeech has one ``transcripts.txt`` for all its chapters."""
    return path.name.lower().endswith(".trans.txt") or path.name.lower() == "transcripts.txt"


def listed_transcripts(
    lists: Iterable[Path], recordings: Iterable[Path], problems: list[str]
) -> dict[Path, Said]:
    """The line of each recording that has one, in a list in its own folder or in one above."""
    lines: dict[tuple[Path, str], Said] = {}
    for path in lists:
        try:
            for number, line in read_lines(path):
                (key, *words), origin = line.split(), f"{path}:{number}"
                first = lines.setdefault((path.parent, key), (words, origin))[1]
                if first != origin:
                    problems.append(f"{origin}: duplicate id '{key}', first at {first}")
        except InputError as error:
            problems += error.problems
    found, unused = {}, dict(lines)
    for audio in recordings if lines else ():
        keys = ((folder, name) for folder in audio.parents for name in (audio.stem, audio.name))
        if place := next(filter(lines.__contains__, keys), None):
            found[audio] = lines[place]
            unused.pop(place, None)
    problems += [
        f"{origin}: '{key}' has a transcript, but no recording has that name"
        for (_, key), (_, origin) in unused.items()
    ]
    return found


def chapter_speaker(audio: Path) -> str | None:
    """The speaker of ``19/198/19-198-0001.flac``, or of LibriTTS's ``19/198/19_198_0_1.wav``."""
    speaker, chapter, *rest = *re.split("[-_]", audio.stem), ""
    return speaker if rest[1:] and audio.parent.parts[-2:] == (speaker, chapter) else None
