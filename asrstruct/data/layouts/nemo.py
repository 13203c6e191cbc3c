"""NeMo's manifests: JSON lines of ``audio_filepath``, ``text``, ``duration`` and ``offset``."""

from __future__ import annotations

from pathlib import Path

from asrstruct.data.layouts.listing import Listing, Recording, Row
from asrstruct.errors import InputError
from asrstruct.io.json_records import Record, read_records
from asrstruct.io.path_lookup import locate
from asrstruct.io.text import read_lines

AUDIO_KEYS = ("audio_filepath", "audio_filename", "audio_file", "audio", "file_name", "path")
_TEXT_KEYS = ("text", "normalized_text", "transcript", "transcription", "sentence")
_SPEAKER_KEYS = ("speaker", "speaker_id")
# A duration is rounded, and without an offset it is often only a rough length of the file.
_ROUNDING, _ROUNDING_OF_WHOLE = 0.01, 1.0


def read_nemo_manifest(path: Path, problems: list[str], needs_text: bool = True) -> Listing:
    rows = []
    for record in read_records(path, problems):
        try:
            rows.append(_row(record, path.parent, needs_text))
        except InputError as error:
            problems += error.problems
    return Listing.of(Row.located(rows, path.parent), problems)


def _first(record: Record, keys: tuple[str, ...]) -> str:
    return next((key for key in keys if key in record), keys[0])


def _row(record: Record, folder: Path, needs_text: bool) -> Row:
    audio = Recording("", record.text(_first(record, AUDIO_KEYS)), False, record.origin)
    if not needs_text:
        text = ""
    elif "text" not in record and "text_filepath" in record:
        (file,) = locate([record.text("text_filepath")], folder)
        text = " ".join(line for _, line in read_lines(file))
    else:
        text = record.text(_first(record, _TEXT_KEYS))
    start, duration = record.seconds("offset", 0.0), record.seconds("duration", 0.0)
    speaker = record.text(_first(record, _SPEAKER_KEYS), "")
    end = round(start + duration, 7) if duration else None
    rounding = _ROUNDING if "offset" in record else _ROUNDING_OF_WHOLE
    return Row(audio, text.split(), record.origin, "", speaker, start, end, rounding)
