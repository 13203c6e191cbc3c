"""Telling the layout of a data set by its content, and finding the files that go together."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from asrstruct.data.layouts.htk_script import ScriptEntry, read_htk_script
from asrstruct.data.layouts.kaldi import is_kaldi_folder, read_kaldi_folder
from asrstruct.data.layouts.lhotse import lhotse_kind, read_lhotse_manifests
from asrstruct.data.layouts.listing import Listing
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.layouts.paired_files import (
    is_transcript,
    transcribed_name,
    with_label_files,
    with_mlf,
    without_labels,
)
from asrstruct.data.layouts.tables.csv import has_header, is_table, read_csv_table
from asrstruct.data.layouts.tables.json_manifest import names_audio, read_json_table
from asrstruct.data.layouts.tables.rows import table_rows
from asrstruct.data.layouts.timed_text import is_timed_text, read_timed_text, with_timed_text
from asrstruct.errors import InputError
from asrstruct.io import find_files
from asrstruct.io.json_records import read_records
from asrstruct.io.path_lookup import AUDIO_SUFFIXES, is_recording
from asrstruct.io.text import read_lines
from asrstruct.text import mlf

LAYOUTS = (
    "a Kaldi folder, a folder of audio with .txt, .lab, .srt, .vtt, .TextGrid or .stm files, "
    "a CSV or TSV, a NeMo, SpeechBrain or Lhotse manifest, or an HTK script"
)
_LIST_SUFFIXES = {".csv", ".tsv", ".json", ".jsonl", ".scp", ".lst", ".list", ".mlf"}
_PARTNERS = {"script": "mlf", "mlf": "script", "recordings": "supervisions"}
_PARTNERS |= {"supervisions": "recordings"}
_HEAD_LINES = 20
_JSON = re.compile(r"[\[ ]*(?:$|\{(?!\w+\}))")  # but not a row that starts with {data_root}
_SPLITS = {
    "train": "train training",
    "dev": "dev val valid validation",
    "test": "test testing eval",
}
_METADATA = ("metadata.csv", "metadata.jsonl")


def read_listing(
    paths: Sequence[Path], problems: list[str], needs_text: bool, options: ReadingOptions
) -> Listing:
    """The data set in a folder, in a file, or in two files that go together.

    Without ``needs_text`` it need have no transcripts, and any that it has may be left unread.
    """
    known = len(problems)
    try:
        if len(paths) == 1 and os.path.isdir(paths[0]):  # noqa: PTH112
            listing = _of_folder(paths[0], problems, needs_text, options)
        else:
            listing = _of_files(paths, problems, needs_text, options)
    except InputError as error:
        problems += error.problems
        return Listing()
    if not (listing.transcripts or listing.skipped) and len(problems) == known:
        problems.append(f"{paths[0]}: holds no utterances")
    return listing


def data_paths(value: str | Path | list[str]) -> list[Path]:
    """On a command line, a list is text such as ``[a.scp,a.mlf]``, unless a file has that name."""
    if not isinstance(value, list):
        text = str(value)
        is_list = text.startswith("[") and text.endswith("]") and not os.path.lexists(text)
        value = [part.strip(" '\"") for part in text[1:-1].split(",")] if is_list else [text]
    return [*map(find_files.user_path, value)]


def is_named_as_list(path: Path) -> bool:
    return Path(path.name.lower().removesuffix(".gz")).suffix in _LIST_SUFFIXES


def _kind(path: Path, needs_text: bool, options: ReadingOptions) -> str:
    """``table``, ``mlf``, ``script``, ``nemo``, one of Lhotse's, other ``json``, or else empty."""
    head = [line for _, line in itertools.islice(read_lines(path), _HEAD_LINES)]
    if any(line.upper().startswith(mlf.HEADER) for line in head):
        return "mlf"
    if has_header(path, options):
        return "table"
    if any(_JSON.match(line) for line in head):
        records = [*itertools.islice(read_records(path, []), _HEAD_LINES)]
        is_nemo = names_audio(records, options)
        return next(filter(None, map(lhotse_kind, records)), "nemo" if is_nemo else "json")
    if is_table(path, options, needs_text):
        return "table"
    names = [line.strip('"').partition("[")[0] for line in head if line[0] != "#"]
    is_script = names and all(
        not {*name} & {*"\t;"} and (is_recording(name) or (" " not in name and "/" in name))
        for name in names
    )
    return "script" if is_script or path.suffix.lower() == ".scp" else ""


def _lists_in(folder: Path, options: ReadingOptions, needs_text: bool = True) -> dict[Path, str]:
    """The kind of each file that is named as lists are."""
    found = {}
    for path in find_files.entries(folder):
        if is_named_as_list(path) and path.is_file():
            with suppress(InputError):
                found[path] = _kind(path, needs_text, options)
    return {path: kind for path, kind in found.items() if kind}


def _of_folder(
    folder: Path, problems: list[str], needs_text: bool, options: ReadingOptions
) -> Listing:
    if is_kaldi_folder(folder):
        return read_kaldi_folder(folder, problems, needs_text, options)
    files = sorted(find_files.files_under(folder))
    entries = _recordings(files)
    labelled = {f.parent / transcribed_name(f) for f in files if is_transcript(f)}
    with_text = labelled | {file.with_suffix("") for file in files if is_timed_text(file)}
    is_labelled = entries and all(
        Path(e.path).with_suffix("") in with_text or Path(e.path) in with_text for e in entries
    )
    lists = {} if is_labelled else _lists_in(folder, options)
    if not (lists or is_labelled or needs_text):
        lists = _lists_in(folder, options, needs_text)
    for kinds in (("table", "nemo", "cuts", "supervisions", "script"), ("mlf", "recordings")):
        found = [path for path in lists if lists[path] in kinds]
        if len(found) > 1 and (part := _of_split(found, options)):
            return _noted(_of_files([part], problems, needs_text, options), part, options)
        if len(found) > 1:
            names = ", ".join(path.name for path in found[:12])
            raise InputError(f"{folder}: holds several lists ({names}); name the file to read")
        if found:
            return _of_files(found, problems, needs_text, options)
    if not is_labelled and (below := [file for file in files if file.name in _METADATA]):
        if part := _of_split([p for p in find_files.entries(folder) if p.is_dir()], options):
            return _noted(_of_folder(part, problems, needs_text, options), part, options)
        return _of_tables(below, problems, needs_text, options)
    if entries and not needs_text:
        return without_labels(entries, folder, problems)
    if entries and any(map(is_timed_text, files)):
        return with_timed_text(entries, files, folder, problems, options)
    if entries and labelled:
        return with_label_files(entries, files, folder, problems)
    if entries and len(without_text := _lists_in(folder, options, False)) == 1:
        return _of_files([*without_text], problems, needs_text, options)
    above = (parent / name for parent in folder.absolute().parents[:2] for name in _METADATA)
    if entries and (metadata := next(filter(os.path.isfile, above), None)):
        return _of_tables([metadata], problems, needs_text, options, folder)
    raise InputError(
        find_files.not_found(folder, LAYOUTS if needs_text else "audio or a list of it")
    )


def _of_split(paths: Sequence[Path], options: ReadingOptions) -> Path | None:
    """The one that is named after the set, as Common Voice's ``train.tsv`` is."""
    names = _SPLITS.get(options.split or "", "").split()
    found = [path for path in paths if path.name.lower().partition(".")[0] in names]
    return found[0] if len(found) == 1 else None


def _noted(listing: Listing, part: Path, options: ReadingOptions) -> Listing:
    listing.notes.insert(0, f"corpus.{options.split} is read from {part}.")
    return listing


def _of_tables(
    paths: Sequence[Path],
    problems: list[str],
    needs_text: bool,
    options: ReadingOptions,
    within: Path | None = None,
) -> Listing:
    """The rows of them all, or those whose recordings are ``within`` a folder."""
    rows, notes = [], list[str]()
    for path in paths:
        if _kind(path, needs_text, options) in ("nemo", "json"):
            table = read_json_table(path, problems)
        else:
            table = read_csv_table(path, options, problems, notes)
        rows += table_rows(table, options, problems, notes, needs_text)
    if within is not None:
        inside = os.path.abspath(within) + os.sep  # noqa: PTH100
        rows = [row for row in rows if os.path.normpath(row.recording.location).startswith(inside)]
    return Listing.of(rows, problems, notes=notes)


def _recordings(files: Sequence[Path]) -> list[ScriptEntry]:
    """The audio or, where there is none, the feature files."""
    audio = [file for file in files if file.suffix.lower() in AUDIO_SUFFIXES]
    return [ScriptEntry(str(f), str(f)) for f in audio or files if is_recording(f.name)]


def _of_files(
    paths: Sequence[Path], problems: list[str], needs_text: bool, options: ReadingOptions
) -> Listing:
    first, folder = paths[0], paths[0].parent
    if not os.path.lexists(first):
        raise InputError(f"{first}: no such file or folder; expected {LAYOUTS}")
    if len(paths) == 1 and first.name in ("wav.scp", "text") and is_kaldi_folder(folder):
        return read_kaldi_folder(folder, problems, needs_text, options)
    if len(paths) == 1 and first.name.lower().endswith(".trans.txt"):
        beside = _recordings(find_files.entries(folder))
        return with_label_files(beside, [first], folder, problems)
    if is_recording(first.name):
        raise InputError(f"{first}: is one recording; expected {LAYOUTS}")
    if len(paths) == 1 and is_timed_text(first):
        return read_timed_text(first, problems, options)
    files = {_kind(path, needs_text, options): path for path in paths}
    kind = next(iter(files))
    if len(paths) > 1 and (len(paths) > 2 or [*files] != [kind, _PARTNERS.get(kind)]):
        raise InputError(
            f"{first}: two files go together only as an HTK script and its MLF, or as Lhotse's "
            "recordings and supervisions"
        )
    is_alone = len(paths) == 1 and (needs_text or kind != "script")
    if is_alone and kind in _PARTNERS and (partner := _partner(first, kind, options)):
        files[_PARTNERS[kind]] = partner
    if kind in ("nemo", "json"):
        return _of_tables([first], problems, needs_text, options)
    if kind == "cuts" or ([*files] == ["recordings"] and not needs_text):
        return read_lhotse_manifests([first], problems, needs_text)
    if kind in ("recordings", "supervisions"):
        if len(files) == 1:
            raise InputError(f"{first}: holds Lhotse's {kind}, with no {_PARTNERS[kind]} beside it")
        both = [files["recordings"], files["supervisions"]]
        return read_lhotse_manifests(both, problems, needs_text)
    if kind in ("script", "mlf"):
        return _of_htk(files.get("script"), files.get("mlf"), folder, problems, needs_text, options)
    if kind or first.suffix.lower() in (".csv", ".tsv") or is_table(first, options, False):
        return _of_tables([first], problems, needs_text, options)
    raise InputError(
        f"{first}: expected {LAYOUTS}. A table needs a header with columns such as path and text"
    )


def _partner(path: Path, kind: str, options: ReadingOptions) -> Path | None:
    """The file beside it that has a name like its own, or else the only one of the right kind."""
    wanted = _PARTNERS[kind]
    found = [other for other, its in _lists_in(path.parent, options).items() if its == wanted]

    def stem(file: Path, of: str) -> str:
        return Path(file.name.lower().removesuffix(".gz")).stem.replace(of, "")

    found = [other for other in found if stem(other, wanted) == stem(path, kind)] or found
    if len(found) > 1:
        raise InputError(
            f"{path}: several files could go with it ({', '.join(f.name for f in found[:12])}); "
            f"give one of them the same name, or name both in its place, as '[FILE,FILE]'"
        )
    return found[0] if found else None


def _of_htk(
    script: Path | None,
    labels: Path | None,
    folder: Path,
    problems: list[str],
    needs_text: bool,
    options: ReadingOptions,
) -> Listing:
    if script is not None:
        entries, folder = read_htk_script(script, problems), script.parent
    elif not (entries := _recordings(sorted(find_files.files_under(folder)))):
        raise InputError(f"{labels}: there is no script file beside this MLF, and no recordings")
    if not needs_text:
        return without_labels(entries, folder, problems)
    if labels is not None:
        return with_mlf(entries, labels, folder, problems)
    folders = sorted({Path(entry.path).parent for entry in entries})
    files = [file for parent in folders for file in find_files.entries(parent)]
    if entries and not any(map(is_transcript, files)):
        raise InputError(
            f"{script}: there is no MLF beside this script, and no .lab beside what it lists; "
            "name both in its place, as '[SCRIPT,MLF]'"
        )
    return with_label_files(entries, files, folder, problems)
