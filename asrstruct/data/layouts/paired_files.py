"""Recordings whose transcripts are found by name: in files beside them, or in an HTK MLF."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from asrstruct.audio.htk_parameters import open_parameters
from asrstruct.audio.reader import probe
from asrstruct.data.layouts.htk_script import ScriptEntry
from asrstruct.data.layouts.librispeech import (
    Said,
    chapter_speaker,
    is_transcript_list,
    listed_transcripts,
)
from asrstruct.data.layouts.listing import Listing, Recording, Row
from asrstruct.errors import InputError
from asrstruct.text.label_file import read_label_file, spoken
from asrstruct.text.mlf import read_mlf

TRANSCRIPT_SUFFIXES = (".txt", ".lab")
_NO_SPEAKERS = {"wav", "wavs", "flac", "mp3", "audio", "clips", "recordings", "data"}
_NO_SPEAKERS |= {"mfc", "mfcc", "plp", "features", "train", "dev", "test"}


def is_transcript(path: Path) -> bool:
    return path.suffix.lower() in TRANSCRIPT_SUFFIXES


def transcribed_name(transcript: Path) -> str:
    """The stem of the recording that ``a.txt`` or LibriTTS's ``a.normalized.txt`` belongs to."""
    return transcript.stem.removesuffix(".normalized")


def with_label_files(
    entries: Sequence[ScriptEntry],
    files: Iterable[Path],
    root: Path,
    problems: list[str],
) -> Listing:
    """Each entry with the one of ``files`` that has its name, or else with its line of a list."""
    labels, known = [*filter(is_transcript, files)], len(problems)
    own, unused = _own_files(entries, labels)
    lists = [*filter(is_transcript_list, unused)] if len(own) < len(entries) else []
    listed = listed_transcripts(lists, (Path(entry.path) for entry in entries), problems)
    said: dict[ScriptEntry, Said] = {}
    for entry in entries:
        try:
            if Path(entry.path) in listed:
                said[entry] = listed[Path(entry.path)]
            elif entry in own:
                line, words = read_label_file(own[entry])
                said[entry] = words, f"{own[entry]}:{line}"
            elif not lists:
                problems.append(f"{entry.origin}: has no transcript, {_name(entry)}.txt or .lab")
            elif listed or len(problems) == known:  # or the lists could not be read
                problems.append(f"{entry.origin}: has no line in a list such as {lists[0].name}")
        except InputError as error:
            problems += error.problems
    unused = sorted({*unused} - {*lists})
    notes = [f"Text files without a recording: {len(unused)}, such as {u}." for u in unused[:1]]
    shared = [file for file, count in Counter(own.values()).items() if count > 1]
    notes += [f"Transcripts of several recordings: {len(shared)}, such as {f}." for f in shared[:1]]
    return Listing.of(_rows(entries, said, root, problems), problems, notes=notes)


def _own_files(
    entries: Sequence[ScriptEntry], labels: Sequence[Path]
) -> tuple[dict[ScriptEntry, Path], list[Path]]:
    """The file of each entry, beside it or else in no other use; and the files that are left."""
    beside: dict[tuple[Path, str], Path] = {}
    for file in sorted(labels, key=lambda file: TRANSCRIPT_SUFFIXES.index(file.suffix.lower())):
        beside.setdefault((file.parent, _folded(transcribed_name(file))), file)
    keys = []
    for entry in entries:
        path = Path(entry.path)
        full = path.parent, _folded(path.name)  # a.wav.txt
        keys.append(full if full in beside else (path.parent, _folded(_name(entry))))
    loose, claims = defaultdict(list), defaultdict(list)
    for key in beside.keys() - {*keys}:
        loose[key[1]].append(beside[key])
    for key in {*keys} - beside.keys():
        claims[key[1]].append(key)
    for name, claimants in claims.items():
        if len(claimants) == len(loose[name]) == 1:
            beside[claimants[0]] = loose.pop(name)[0]
    # Two recordings' names may differ in their case alone.
    exact = {(file.parent, _folded(file.stem), file.stem, file.suffix): file for file in labels}
    own = {
        entry: exact.get((*key, _name(entry), beside[key].suffix), beside[key])
        for entry, key in zip(entries, keys, strict=True)
        if key in beside
    }
    return own, sorted(file for group in loose.values() for file in group)


def with_mlf(entries: Sequence[ScriptEntry], mlf: Path, root: Path, problems: list[str]) -> Listing:
    """One MLF often serves several scripts, so its other entries are no problem."""
    found: list[str] = []
    labels, said = read_mlf(mlf, found), dict[ScriptEntry, Said]()
    folded = {_folded(name): name for name in labels}
    for entry in entries:
        name = _name(entry)
        if (key := name if name in labels else folded.get(_folded(name))) is not None:
            said[entry] = (spoken(labels[key][1]), f"{mlf}:{labels[key][0]}")
        elif not found:  # or the MLF was not read to its end
            problems.append(f"{entry.origin}: '{name}' has no transcript in {mlf}")
    problems += found
    return Listing.of(_rows(entries, said, root, problems), problems, may_be_prose=False)


def without_labels(entries: Sequence[ScriptEntry], root: Path, problems: list[str]) -> Listing:
    """Each entry, with no words."""
    said: dict[ScriptEntry, Said] = {entry: ((), entry.origin) for entry in entries}
    return Listing.of(_rows(entries, said, root, problems), problems)


def _name(entry: ScriptEntry) -> str:
    return entry.name or Path(entry.path).stem


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _rows(
    entries: Sequence[ScriptEntry],
    said: dict[ScriptEntry, Said],
    root: Path,
    problems: list[str],
) -> list[Row]:
    rows, rates = [], dict[str, float]()
    for entry, speaker in zip(entries, folder_speakers(entries, root), strict=True):
        if entry not in said:
            continue
        start, end = 0.0, None
        if entry.span is not None:
            try:
                rate = rates[entry.path] = rates.get(entry.path) or _rate(entry.path)
            except InputError as error:
                problems.append(f"{entry.origin}: {error}")
                continue
            start, end = entry.span[0] / rate, (entry.span[1] + 1) / rate
        audio, (words, origin) = Recording("", entry.path, False, entry.origin), said[entry]
        rows.append(Row(audio, words, entry.origin, entry.name, speaker, start, end, 0.0, origin))
    return rows


def _rate(path: str) -> float:
    file = open_parameters(path)
    return probe(path)[0] if file is None else file.kind.frame_rate


def folder_speakers(entries: Sequence[ScriptEntry], root: Path) -> list[str | None]:
    """The sub-folders at the first level where the recordings part ways."""
    folders = [Path(entry.path).parent for entry in entries]
    if all(of_chapters := [chapter_speaker(Path(entry.path)) for entry in entries]):
        return of_chapters
    shared = Path(os.path.commonpath({*folders}))
    is_speaker = root in shared.parents and shared.name.lower() not in _NO_SPEAKERS
    only = shared.name if is_speaker else None
    return [next(iter(folder.parts[len(shared.parts) :]), only) for folder in folders]
