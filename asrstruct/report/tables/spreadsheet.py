"""Rows as CSV that a spreadsheet opens without running any of it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping, Sequence

from asrstruct.report.tables.grid import printable

_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")


def _cell(value: object) -> object:
    """A spreadsheet reads what follows an apostrophe as text."""
    if isinstance(value, float):
        return float(f"{value:.6g}")
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """All the rows have the same keys. Without a byte-order mark, Excel misreads all but ASCII."""
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(_cell, row) for row in [rows[0], *(row.values() for row in rows)])
    text = file.getvalue()
    return text if text.isascii() else f"\ufeff{text}"
