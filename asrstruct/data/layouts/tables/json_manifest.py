"""Manifests in JSON: NeMo's and Hugging Face's lines, and SpeechBrain's object of utterances."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.layouts.tables.columns import Table, given_roles, named_role
from asrstruct.io.json_records import Record, read_records
from asrstruct.io.path_lookup import is_recording

_MOST_KEYS = 1000
# SpeechBrain counts the start and the stop beside a "file" in samples.
_INNER_KEYS = {"start": "start_sample", "stop": "stop_sample"}


def names_audio(records: Iterable[Record], options: ReadingOptions) -> bool:
    entries = [entry.fields for record in records for entry in _entries(record)]
    return any(
        "audio" in _roles(fields)
        or any(key.endswith("file_name") and is_recording(str(v)) for key, v in fields.items())
        or any(role == "audio" for _, role in given_roles([*fields], options).values())
        for fields in entries
    )


def read_json_table(path: Path, problems: list[str]) -> Table:
    records = [entry for record in read_records(path, problems) for entry in _entries(record)]
    names = [*dict.fromkeys(key for record in records for key in record.fields)]
    return Table(path, names[:_MOST_KEYS], records, is_json=True)


def _roles(fields: dict[str, Any]) -> set[str | None]:
    return {named_role(key) for key, value in fields.items() if value is not None}


def _entries(record: Record) -> Iterator[Record]:
    """An object without a text of its own may hold a list of utterances, which share its keys."""
    fields = _flat(record.fields)
    lists = [
        value
        for value in fields.values()
        if isinstance(value, list) and value and all(isinstance(one, dict) for one in value)
    ]
    if len(lists) != 1 or "text" in _roles(fields) or not {"text", "audio"} & _roles(lists[0][0]):
        yield Record(fields, record.origin)
        return
    shared = {
        key: value
        for key, value in fields.items()
        if value is not lists[0] and named_role(key) not in ("id", "duration")
    }
    for inner in lists[0]:
        yield Record(shared | _flat({k.lower(): v for k, v in inner.items()}), record.origin)


def _flat(fields: dict[str, Any]) -> dict[str, Any]:
    """The audio may be an object, with a ``file`` or a ``path`` and maybe its times.

    Times in another object are brought out too, as ``segment_start`` is, so that none is missed.
    """
    flat = dict(fields)
    for key, value in fields.items():
        if isinstance(value, dict) and named_role(key) == "audio":
            inner = {name.lower(): one for name, one in value.items()}
            if place := next((name for name in inner if named_role(name) == "audio"), None):
                flat[key], renamed = inner.pop(place), _INNER_KEYS if place == "file" else {}
                flat |= {renamed.get(name, name): one for name, one in inner.items()}
        elif isinstance(value, dict):
            placing = (n for n in value if named_role(n) in ("start", "end", "offset", "channel"))
            flat |= {f"{key}_{name.lower()}": value[name] for name in placing}
    return flat
