"""Recordings whose text has rough times: subtitles or TextGrids beside them, or STM files."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from asrstruct.audio.reader import count_channels
from asrstruct.data.layouts.htk_script import ScriptEntry
from asrstruct.data.layouts.listing import Listing, Recording, Row, file_ids
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.layouts.paired_files import (
    TRANSCRIPT_SUFFIXES,
    folder_speakers,
    with_label_files,
)
from asrstruct.data.layouts.textgrid_tiers import overlapping_turns, read_textgrid
from asrstruct.errors import InputError
from asrstruct.io import find_files
from asrstruct.io.path_lookup import AUDIO_SUFFIXES
from asrstruct.text.timed.passages import Passage, in_order, of_stm
from asrstruct.text.timed.stm_ctm import read_stm
from asrstruct.text.timed.subtitle_reader import read_subtitles

_SUFFIXES = (".textgrid", ".vtt", ".srt")
_LANGUAGE = re.compile(r"\.[a-z]{2,3}(?:[-_]\w{2,8})*$")
_AUDIO_FOLDERS = ("sph", "wav", "wavs", "flac", "audio")
_CHANNELS = {"a": 0, "b": 1, "1": 0, "2": 1}

_Channels = dict[str, list[Passage]]
"""A recording's passages, by the name of their channel."""


def is_timed_text(path: Path) -> bool:
    return path.suffix.lower() in (*_SUFFIXES, ".stm")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _subtitles(file: Path, recording: str) -> list[Passage]:
    """A name in subtitles, such as MAN, means someone else in another recording."""
    return [
        p._replace(speaker=p.speaker and f"{recording}-{p.speaker}") for p in read_subtitles(file)
    ]


class _Recordings:
    """Finds the recording that a file is named after: beside it, or else the only one so named."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._named: dict[str, list[Path]] = defaultdict(list)
        for path in map(Path, paths):
            for name in (path.stem, path.name):
                self._named[_folded(name)].append(path)

    def find(self, name: str, folder: Path) -> str | None:
        found = self._named.get(_folded(name), [])
        beside = [path for path in found if path.parent == folder]
        beside.sort(key=lambda path: name not in (path.stem, path.name))
        return str((beside or found)[0]) if beside or len(found) == 1 else None

    def of(self, file: Path) -> str | None:
        """``talk.srt``, ``talk.mp4.srt`` and ``talk.en.srt`` all go with ``talk.mp4``."""
        bare = _LANGUAGE.sub("", file.stem)
        return self.find(file.stem, file.parent) or self.find(bare, file.parent)


class _Texts:
    """Each recording's passages. A file that cannot be read is ``skipped`` with its recording."""

    def __init__(
        self,
        recordings: _Recordings,
        files: Sequence[Path],
        taken: set[str],
        options: ReadingOptions,
    ) -> None:
        self.found: dict[str, _Channels] = {}
        self.turns: dict[str, list[Passage]] = {}
        self._options, self._remarks = options, list[str]()
        self.skipped, self.unused, self.outranked = list[str](), list[Path](), list[Path]()
        self.claimed, self._recordings = {*taken}, recordings
        for file in (file for file in files if file.suffix.lower() == ".stm"):
            self._add_stm(file, taken)
        others: dict[str, list[Path]] = defaultdict(list)
        for file in (file for file in files if file.suffix.lower() in _SUFFIXES):
            if (audio := recordings.of(file)) is None:
                self.unused.append(file)
            else:
                (self.outranked if audio in self.claimed else others[audio]).append(file)
        for audio, candidates in others.items():
            self.claimed.add(audio)
            try:
                self.found[audio] = {"": self._read_best(audio, candidates)}
            except InputError as error:
                self.skipped += error.problems

    def _read_best(self, audio: str, files: list[Path]) -> list[Passage]:
        files.sort(key=lambda file: _SUFFIXES.index(file.suffix.lower()))
        exact = [f for f in files if _folded(f.stem) == _folded(Path(audio).stem)]
        if not exact and len({_folded(file.stem) for file in files}) > 1:
            names = ", ".join(file.name for file in files)
            raise InputError(
                f"{audio}: has several texts ({names}); rename the one in the spoken language to "
                f"{Path(audio).stem}{files[0].suffix}"
            )
        file = (exact or files)[0]
        self.outranked += [other for other in files if other != file]
        if file.suffix.lower() != ".textgrid":
            return _subtitles(file, Path(audio).stem)
        passages = read_textgrid(file, self._options, self._remarks)
        self.turns[audio] = overlapping_turns(passages)
        return passages

    def _add_stm(self, file: Path, taken: set[str]) -> None:
        try:
            stretches = read_stm(file)
        except InputError as error:
            self.skipped += error.problems
            self.claimed |= {*filter(None, [self._recordings.of(file)])}
            return
        by_name = defaultdict(list)
        for stretch in stretches:
            by_name[stretch.file].append(stretch)
        for name, own in by_name.items():
            if (audio := self._recordings.find(Path(name).name, file.parent)) is None:
                self.skipped.append(f"{own[0].origin}: no one recording is named '{name}'")
            elif audio in taken:
                self.outranked.append(file)
            else:
                self.claimed.add(audio)
                channels = self.found.setdefault(audio, {})
                for stretch in own:
                    channels.setdefault(stretch.channel, []).append(of_stm(stretch))

    @property
    def notes(self) -> Iterator[str]:
        yield from self._remarks[:1]
        for what, files in (
            ("Files of timed text without a recording", self.unused),
            (
                "Files of timed text that are not read, as their recording has another text",
                self.outranked,
            ),
        ):
            if files:
                yield f"{what}: {len({*files})}, such as {files[0]}."


def _has_two_channels(path: str) -> bool:
    try:
        return count_channels(path) > 1
    except InputError:  # which is reported with the other unreadable audio
        return False


def _rows(entry: ScriptEntry, name: str, speaker: str | None, texts: _Texts) -> Iterator[Row]:
    """One for each channel that an STM file names, if the recording has several. Where the
    speakers of a TextGrid overlap, one for each turn."""
    if turns := texts.turns.get(entry.path):
        whole = Recording(name, entry.path, False, entry.origin)
        yield from (Row(whole, t.words, t.origin, "", t.speaker, t.start, t.end) for t in turns)
        return
    channels = texts.found[entry.path]
    if "" in channels or not _has_two_channels(entry.path):
        parts: dict[int | None, list[Passage]] = {None: [p for x in channels.values() for p in x]}
    else:
        parts = defaultdict(list)
        for label, passages in channels.items():
            number = label.isascii() and label.isdigit() and len(label) < 4
            channel = int(label) - ("0" not in channels) if number else _CHANNELS.get(label.lower())
            parts[channel] += passages
    for channel, passages in parts.items():
        key = name if len(parts) == 1 or channel is None else f"{name}-{channel}"
        audio, ordered = (
            Recording(key, entry.path, False, entry.origin, None, channel),
            in_order(passages),
        )
        words, origin = [w for p in ordered for w in p.words], ordered[0].origin if ordered else ""
        named = {passage.speaker for passage in ordered if passage.words}
        only = next(iter(named)) if len(named) == 1 and "" not in channels else None
        yield Row(
            audio,
            words,
            entry.origin,
            key,
            only or speaker,
            text_origin=origin,
            passages=(*ordered,),
        )


def with_timed_text(
    entries: Sequence[ScriptEntry],
    files: Sequence[Path],
    root: Path,
    problems: list[str],
    options: ReadingOptions,
) -> Listing:
    """Each recording whole, with all its passages. A ``.txt`` or ``.lab`` file comes first, since
    subtitles beside one are often a recogniser's output."""
    recordings = _Recordings(entry.path for entry in entries)
    labels = (file for file in files if file.suffix.lower() in TRANSCRIPT_SUFFIXES)
    plain = {*filter(None, (recordings.find(file.stem, file.parent) for file in labels))}
    texts, names = (
        _Texts(recordings, files, plain, options),
        file_ids(entry.path for entry in entries),
    )
    rows = [
        row
        for entry, speaker in zip(entries, folder_speakers(entries, root), strict=True)
        if entry.path in texts.found
        for row in _rows(entry, names[entry.path], speaker, texts)
    ]
    listing = replace(Listing.of(rows, problems, notes=texts.notes), skipped=texts.skipped)
    if others := [e for e in entries if e.path in plain or e.path not in texts.claimed]:
        rest = with_label_files(others, files, root, listing.skipped if rows else problems)
        if not rows:
            return replace(rest, notes=rest.notes + listing.notes, skipped=listing.skipped)
        for key, segment in rest.segments.items():
            name = names[segment.recording.location]
            listing.recordings[name] = recording = replace(segment.recording, id=name)
            listing.segments[name] = replace(segment, id=name, recording=recording)
            listing.transcripts[name] = replace(rest.transcripts[key], id=name)
    return listing


def read_timed_text(path: Path, problems: list[str], options: ReadingOptions) -> Listing:
    """One file, with the recordings in its folder or, as in TED-LIUM, in a folder next to that."""
    folder = path.parent
    nearby = filter(None, (find_files.find(folder.parent, name) for name in _AUDIO_FOLDERS))
    files = {file for place in (folder, *nearby) for file in find_files.files_under(place)}
    audio = [str(f) for f in sorted(files) if f.suffix.lower() in AUDIO_SUFFIXES]
    texts = _Texts(_Recordings(audio), [path], set(), options)
    if texts.unused:
        raise InputError(f"{path}: there is no recording of that name beside it")
    names = file_ids(texts.found)
    rows = [
        row
        for audio_path in texts.found
        for row in _rows(ScriptEntry(audio_path, audio_path), names[audio_path], None, texts)
    ]
    return replace(Listing.of(rows, problems, notes=texts.notes), skipped=texts.skipped)
