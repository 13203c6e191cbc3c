"""Kaldi data folders: ``wav.scp`` and ``text``, with optional ``segments`` and ``utt2spk``."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path

from asrstruct.data.layouts.channels import channel_index
from asrstruct.data.layouts.listing import Listing, Recording, Segment, Transcript, time_fault
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.errors import InputError
from asrstruct.io.path_lookup import locate
from asrstruct.io.separated import with_spaces
from asrstruct.io.text import read_lines

_Table = dict[str, tuple[str, str]]
"""For each id, the ``file:line`` of its entry and the rest of the line."""


def is_kaldi_folder(folder: Path) -> bool:
    return any(_present(p := _file(folder, n)) and not p.is_dir() for n in ("wav.scp", "text"))


def read_kaldi_folder(
    folder: Path,
    problems: list[str] | None = None,
    needs_text: bool = True,
    options: ReadingOptions | None = None,
) -> Listing:
    """Read a data folder and check its files against each other. No audio is opened or run.

    Without a ``segments`` file, each recording is one segment of the same id. Problems are appended
    to ``problems`` if it is given, and otherwise raised together. Without ``needs_text``, ``text``
    is not read.
    """
    found: list[str] = []
    result = _read(folder.absolute(), found, needs_text, options or ReadingOptions())
    if problems is not None:
        problems.extend(found)
    elif found:
        raise InputError(found)
    return result


def _read(folder: Path, problems: list[str], needs_text: bool, options: ReadingOptions) -> Listing:
    scp = _table(_file(folder, "wav.scp"), problems)
    text = _table(_file(folder, "text"), problems) if needs_text else None
    utt2spk = _file(folder, "utt2spk")
    speakers = _table(utt2spk, problems) if _present(utt2spk) else None

    files = [name for _, name in (scp or {}).values() if name and not name.endswith("|")]
    recordings, paths = {}, dict(zip(files, locate(files, folder, options.root()), strict=True))
    for key, (origin, location) in (scp or {}).items():
        if location in paths:
            recordings[key] = Recording(key, paths[location], False, origin)
        elif location.rstrip("| \t"):
            recordings[key] = Recording(key, location[:-1].strip(), True, origin, str(folder))
        else:
            problems.append(f"{origin}: expected an id and an audio file, found only '{key}'")

    if _present(_file(folder, "segments")):
        audio_file, audio = "segments", _table(_file(folder, "segments"), problems)
        segments = _segments(audio, scp, recordings, problems, options)
    else:
        audio_file, audio = "wav.scp", scp
        segments = {key: Segment(key, r, 0.0, None, r.origin) for key, r in recordings.items()}
    notes = []
    if audio_file == "segments" and audio is not None:
        used = {rest.split()[0] for _, rest in audio.values() if rest}
        spare = [recordings.pop(key) for key in [*recordings] if key not in used]
        notes += [
            f"Recordings with no line in segments, which are left out: {len(spare)}, "
            f"first '{one.id}' at {one.origin}."
            for one in spare[:1]
        ]
    recordings |= {segment.recording.id: segment.recording for segment in segments.values()}

    if audio is not None and text is not None:
        for key, (origin, _) in audio.items():
            if key not in text:
                problems.append(f"{origin}: '{key}' has audio but no transcript in text")
        for key, (origin, _) in text.items():
            if key not in audio:
                problems.append(f"{origin}: '{key}' has a transcript but no audio in {audio_file}")
        if not audio and not text:
            problems.append(f"{folder / 'text'}: the folder holds no utterances")

    if not needs_text:
        text = {key: (origin, "") for key, (origin, _) in (audio or {}).items()}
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
    return Listing(recordings, segments, transcripts, notes=notes)


def _file(folder: Path, name: str) -> Path:
    """Windows does not mind a name's case, and its editors add ``.txt``."""
    names = [name, name.upper(), name.capitalize()]
    if name != "text" or _present(_file(folder, "wav.scp")):
        names.append(f"{name}.txt")
    return next(filter(_present, (folder / one for one in names)), folder / name)


def _present(path: Path) -> bool:
    """A dangling link counts, so that it is reported and not taken for an absent option."""
    return os.path.lexists(path)


def _table(path: Path, problems: list[str]) -> _Table | None:
    """The first entry for each id, or None if the file cannot be read."""
    try:
        lines = with_spaces(read_lines(path), ";")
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


def _segments(
    table: _Table | None,
    scp: _Table | None,
    recordings: dict[str, Recording],
    problems: list[str],
    options: ReadingOptions,
) -> dict[str, Segment]:
    segments = {}
    for key, (origin, rest) in (table or {}).items():
        fields = rest.split()
        if fields and scp is not None and fields[0] not in scp:
            problems.append(f"{origin}: recording '{fields[0]}' is not in wav.scp")
        try:
            start, end = _times(fields)
            channel = _channel(fields[3], options) if fields[3:] else None
        except ValueError as error:
            problems.append(f"{origin}: segment '{key}' {error}")
            continue
        if (audio := recordings.get(fields[0])) is None:
            continue
        if channel is not None:
            name = f"{audio.id}-{channel}"
            while name in recordings:
                name += "-"
            audio = replace(audio, id=name, channel=channel)
        segments[key] = Segment(key, audio, start, end, origin)
    return segments


def _channel(field: str, options: ReadingOptions) -> int | None:
    """Kaldi counts from 0."""
    options.applied.add("first_channel")
    try:
        return channel_index(field, options.first_channel or 0)
    except ValueError as error:
        raise ValueError(f"has a fifth field that {error}") from None


def _times(fields: list[str]) -> tuple[float, float | None]:
    if len(fields) not in (3, 4):
        raise ValueError(
            f"has {len(fields) + 1} fields; expected 'utterance recording start end [channel]'"
        )
    try:
        start, end = float(fields[1]), float(fields[2])
    except ValueError:
        start = end = math.nan
    if not (math.isfinite(start) and math.isfinite(end)):
        raise ValueError(f"needs times in seconds, such as 1.25; found '{fields[1]} {fields[2]}'")
    if fault := time_fault(start, None if end == -1 else end):
        raise ValueError(fault)
    return start, None if end == -1 else end
