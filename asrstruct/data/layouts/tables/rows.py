"""The utterances of a table, whichever form it was written in."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from asrstruct.data.layouts.channels import Channels
from asrstruct.data.layouts.listing import Recording, Row
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.layouts.tables import columns
from asrstruct.data.layouts.tables.columns import Table
from asrstruct.data.layouts.tables.times import Timed, Times
from asrstruct.data.layouts.textgrid_tiers import read_textgrid
from asrstruct.errors import InputError
from asrstruct.io.json_records import Record
from asrstruct.io.path_lookup import LONGEST_PATH, locate
from asrstruct.text.label_file import read_label_file
from asrstruct.text.timed.subtitle_reader import read_subtitles

_PLACEHOLDER = re.compile(r"(?:\$?\{\w+\}|\$\w+)(?:[/\\]+|$)")
_TEXT_FILE = re.compile(r".*[^\s.]\.(?:txt|text|lab|wrd|trans|textgrid|srt|vtt)", re.IGNORECASE)
_MANY_MISSING = 3


def table_rows(
    table: Table, options: ReadingOptions, problems: list[str], notes: list[str], needs_text: bool
) -> list[Row]:
    """An entry that is wrong is appended to ``problems``, and left out."""
    if not table.records:
        return []
    roles, found = columns.assign(table, options, notes, needs_text), list[str]()
    times, text = Times(table, roles, options), _Transcripts(table, roles["text"], options, notes)
    entries = []
    for record, audio in _recordings(table, roles["audio"], options, found):
        with _reporting(found):
            entries.append(Timed(record, audio, text.count_letters(record), times.of(record)))
    times.settle_unit(entries, notes)
    named = [(e.audio, _channel(e.record, roles["channel"]), e.record.origin) for e in entries]
    channels = Channels(named, "".join(roles["channel"]), options, notes)
    ids, rows = _id_columns(table, roles["id"], options), []
    for entry, (_, channel, origin) in zip(entries, named, strict=True):
        with _reporting(found):
            index = channels.index(entry.audio, channel, origin)
            audio_of_row = Recording("", entry.audio, False, origin, channel=index)
            words, text_origin = text.of(entry.record) if needs_text else ((), "")
            key, speaker = (_cell(entry.record, own, "") for own in (ids, roles["speaker"]))
            span = times.checked_span(entry)
            rows.append(Row(audio_of_row, words, origin, key, speaker, *span, text_origin))
    problems += dict.fromkeys(found)
    whole = Counter(r.recording.location for r in rows if r.id and not (r.start or r.end))
    if not roles["channel"] and (again := [file for file, uses in whole.items() if uses > 1]):
        notes.append(
            f"{table.path}: recordings that several rows name whole, with no times: {len(again)}, "
            f"such as {again[0]}. If a column has times, "
            f"{options.advice('columns', 'NAME:start,NAME:end')} names it."
        )
    return rows


@contextmanager
def _reporting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems += error.problems


def _column(record: Record, names: Sequence[str]) -> str:
    """Entries of JSON may differ in their keys."""
    return next((name for name in names if name in record), names[0])


def _cell(record: Record, names: Sequence[str], default: str | None = None) -> str:
    return record.text(_column(record, names), default) if names else ""


def _channel(record: Record, names: Sequence[str]) -> str:
    value = record.fields.get(names[0]) if names else None
    values = value if isinstance(value, list) else [] if value is None else [value]
    return " ".join(str(one).strip() for one in values)


def _id_columns(table: Table, names: list[str], options: ReadingOptions) -> list[str]:
    """NeMo has no use for a key ``id``, so in JSON one that repeats may mean something else."""
    if table.is_json and names and not columns.given_roles(names, options):
        keys = [record.fields.get(_column(record, names)) for record in table.records]
        if any(type(key) not in (str, int) for key in keys) or len({*keys}) < len(keys):
            return [name for name in names if columns.letters(name) != "id"]
    return names


def _located(names: Sequence[str], table: Table, root: Path | None) -> list[str]:
    """SpeechBrain's ``{data_root}/`` and ``$data_root/`` start relative paths."""
    bare = [name[found.end() :] if (found := _PLACEHOLDER.match(name)) else name for name in names]
    return locate(bare, table.path.parent, root)


def _recordings(
    table: Table, names: Sequence[str], options: ReadingOptions, problems: list[str]
) -> list[tuple[Record, str]]:
    records, written = [], []
    for record in table.records:
        with _reporting(problems):
            if not (name := _cell(record, names).strip()):
                raise InputError(f"{record.origin}: names no audio file")
            if len(name) > LONGEST_PATH:
                raise InputError(
                    f"{record.origin}: a path may have at most {LONGEST_PATH} characters"
                )
            records.append(record)
            written.append(name)
    paths = _located(written, table, options.root())
    is_elsewhere = len({*paths}) >= _MANY_MISSING or any(map(_PLACEHOLDER.match, written))
    if is_elsewhere and not written[0].startswith("/") and not any(map(os.path.lexists, paths)):
        raise InputError(
            f"{records[0].origin}: {paths[0]}: no such audio file, nor any other of this list; "
            f"pass {options.advice('audio_root', 'DIR')} for the folder that its paths start from"
        )
    return [*zip(records, paths, strict=True)]


class _Transcripts:
    """A column holds the words, or throughout the paths of files that hold them."""

    def __init__(
        self, table: Table, names: Sequence[str], options: ReadingOptions, notes: list[str]
    ) -> None:
        self._names, self._options, self._notes = names, options, notes
        self._files: dict[str, Mapping[str, str]] = {}
        for name in names:
            written = [
                *{v for r in table.records if isinstance(v := r.fields.get(name), str) and v}
            ]
            if self._holds_paths(table, name):
                paths = _located(sorted(written), table, None)
                if options.audio_root and not any(map(os.path.lexists, paths)):
                    paths = _located(sorted(written), table, options.root())
                self._files[name] = dict(zip(sorted(written), paths, strict=True))

    @staticmethod
    def _holds_paths(table: Table, name: str) -> bool:
        values, key = table.values(name), columns.letters(name)
        if columns.TEXT_FILE_NAMES.fullmatch(key) and key not in ("txt", "lab"):
            return True
        # A sentence may end in the name of a file, so one with spaces has to exist.
        likely = [v for v in values if _TEXT_FILE.fullmatch(v) or re.fullmatch(r"\S+[/.]\w+", v)]
        if 2 * len(likely) <= len(values):
            return False
        is_certain = columns.is_mostly(_TEXT_FILE.fullmatch(v) and " " not in v for v in values)
        return is_certain or any(map(os.path.isfile, _located(likely, table, None)))

    def count_letters(self, record: Record) -> int:
        name = _column(record, self._names) if self._names else ""
        value = record.fields.get(name)
        return len(value) if isinstance(value, str) and name not in self._files else 0

    def of(self, record: Record) -> tuple[list[str], str]:
        """The words, and their ``file:line`` if that is not the entry's."""
        value = record.text(name := _column(record, self._names))
        if name not in self._files:
            return value.split(), ""
        if not value or len(value) > LONGEST_PATH:
            raise InputError(f"{record.origin}: '{name}' names no file of text")
        path, remarks = Path(self._files[name].get(record.fields[name], value)), list[str]()
        try:
            if path.suffix.lower() == ".textgrid":
                passages = read_textgrid(path, self._options, remarks)
            elif path.suffix.lower() in (".srt", ".vtt"):
                passages = read_subtitles(path)
            else:
                line, words = read_label_file(path)
                return words, f"{path}:{line}"
        except InputError as error:
            raise InputError([f"{record.origin}: {cause}" for cause in error.problems]) from None
        self._notes += [] if any("the words are taken" in n for n in self._notes) else remarks
        return [word for passage in passages for word in passage.words], f"{path}:1"
