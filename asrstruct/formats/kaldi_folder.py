"""Kaldi data folders: ``wav.scp`` and ``text``, with optional ``segments`` and ``utt2spk``."""

from __future__ import annotations

import math
import os
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.formats.text import read_lines

_Table = dict[str, tuple[str, str]]
"""For each id, the ``file:line`` of its entry and the rest of the line."""


@dataclass(frozen=True)
class Recording:
    """A line of ``wav.scp``. ``location`` is an absolute path, or a shell command if ``pipe``."""

    id: str
    location: str
    pipe: bool
    origin: str


@dataclass(frozen=True)
class Segment:
    """A stretch of a recording, in seconds. An ``end`` of None is the end of the recording."""

    id: str
    recording: Recording
    start: float
    end: float | None
    origin: str


@dataclass(frozen=True)
class Transcript:
    """A line of ``text``, with its speaker if the folder has ``utt2spk``."""

    id: str
    words: tuple[str, ...]
    speaker: str | None
    origin: str


@dataclass(frozen=True)
class KaldiFolder:
    """Every well-formed entry of a folder, by id, whether or not the other files mention it.

    Without a ``segments`` file, each recording is one segment of the same id.
    """

    recordings: dict[str, Recording]
    segments: dict[str, Segment]
    transcripts: dict[str, Transcript]


def read_kaldi_folder(folder: Path, problems: list[str] | None = None) -> KaldiFolder:
    """Read a data folder and check its files against each other. No audio is opened or run.

    Problems are appended to ``problems`` if it is given, and otherwise raised together.
    """
    found: list[str] = []
    result = _read(folder.absolute(), found)
    if problems is not None:
        problems.extend(found)
    elif found:
        raise InputError(found)
    return result


def _read(folder: Path, problems: list[str]) -> KaldiFolder:
    scp = _table(folder / "wav.scp", problems)
    text = _table(folder / "text", problems)
    speakers = _table(folder / "utt2spk", problems) if _present(folder / "utt2spk") else None

    recordings = {}
    for key, (origin, location) in (scp or {}).items():
        if location.rstrip("| \t"):
            recordings[key] = _recording(key, location, origin, folder)
        else:
            problems.append(f"{origin}: expected an id and an audio file, found only '{key}'")

    if _present(folder / "segments"):
        audio_file, audio = "segments", _table(folder / "segments", problems)
        segments = _segments(audio, scp, recordings, problems)
    else:
        audio_file, audio = "wav.scp", scp
        segments = {key: Segment(key, r, 0.0, None, r.origin) for key, r in recordings.items()}

    if audio is not None and text is not None:
        for key, (origin, _) in audio.items():
            if key not in text:
                problems.append(f"{origin}: '{key}' has audio but no transcript in text")
        for key, (origin, _) in text.items():
            if key not in audio:
                problems.append(f"{origin}: '{key}' has a transcript but no audio in {audio_file}")
        if not audio and not text:
            problems.append(f"{folder / 'text'}: the folder holds no utterances")

    transcripts = {}
    for key, (origin, words) in (text or {}).items():
        speaker = None
        if speakers is not None and key in speakers:
            speaker_origin, speaker = speakers[key]
            if len(speaker.split()) != 1:
                problems.append(f"{speaker_origin}: expected an utterance id and one speaker id")
        elif speakers is not None and (audio is None or key in audio):
            problems.append(f"{origin}: '{key}' has no speaker in utt2spk")
        transcripts[key] = Transcript(key, tuple(words.split()), speaker, origin)
    return KaldiFolder(recordings, segments, transcripts)


def _present(path: Path) -> bool:
    """A dangling link counts, so that it is reported and not taken for an absent option."""
    return os.path.lexists(path)


def _table(path: Path, problems: list[str]) -> _Table | None:
    """The first entry for each id, or None if the file cannot be read."""
    try:
        lines = list(read_lines(path))
    except InputError as error:
        problems.extend(error.problems)
        return None
    table: _Table = {}
    for number, line in lines:
        key, *rest = line.split(maxsplit=1)
        if key in table:
            problems.append(f"{path}:{number}: duplicate id '{key}', first at {table[key][0]}")
        else:
            table[key] = (f"{path}:{number}", "".join(rest))
    return table


def _recording(key: str, location: str, origin: str, folder: Path) -> Recording:
    if location.endswith("|"):
        return Recording(key, location[:-1].strip(), True, origin)
    return Recording(key, str(resolve_path(location, folder)), False, origin)


def resolve_path(location: str, folder: Path) -> Path:
    """The file that a line of an ``.scp`` file in ``folder`` names."""
    if len(location) > 2 and location[0] == location[-1] and location[0] in "'\"":
        location = location[1:-1]
    # Lines are read in composed Unicode, but files that were named on macOS are decomposed.
    paths = [
        Path(name).expanduser() if name.startswith("~/") else folder / name
        for name in (location, unicodedata.normalize("NFD", location))
    ]
    return next(filter(_present, paths), paths[0])


def _segments(
    table: _Table | None, scp: _Table | None, recordings: dict[str, Recording], problems: list[str]
) -> dict[str, Segment]:
    if table is None:
        return {}
    segments, used = {}, set()
    for key, (origin, rest) in table.items():
        fields = rest.split()
        used.update(fields[:1])
        if fields and scp is not None and fields[0] not in scp:
            problems.append(f"{origin}: recording '{fields[0]}' is not in wav.scp")
        try:
            start, end = _times(fields)
        except ValueError as error:
            problems.append(f"{origin}: segment '{key}' {error}")
            continue
        if fields[0] in recordings:
            segments[key] = Segment(key, recordings[fields[0]], start, end, origin)
    for key, recording in recordings.items():
        if key not in used:
            problems.append(
                f"{recording.origin}: recording '{key}' has no line in segments, so no transcript"
            )
    return segments


def _times(fields: list[str]) -> tuple[float, float | None]:
    if len(fields) != 3:
        raise ValueError(f"has {len(fields) + 1} fields; expected 'utterance recording start end'")
    try:
        start, end = float(fields[1]), float(fields[2])
    except ValueError:
        start = end = math.nan
    if not (math.isfinite(start) and math.isfinite(end)):
        raise ValueError(f"needs times in seconds, such as 1.25; found '{fields[1]} {fields[2]}'")
    if start < 0:
        raise ValueError(f"starts at a negative time, {start:g} s")
    if end == -1:
        return start, None
    if end <= start:
        raise ValueError(f"ends at {end:g} s, which is not after its start at {start:g} s")
    return start, end
