"""A run's results as a table, which is also valid Markdown."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import mean
from typing import Any


def _row(name: str, system: Mapping[str, Any], results: Mapping[str, Any]) -> dict[str, str]:
    sets, gain = system["sets"], system.get("gain")
    row = {"system": name + " *" * (name == results["best"]), "dev": f"{system['dev']['wer']:.2f}"}
    for column, members in results["columns"].items():
        row[column] = f"{mean(sets[member]['wer'] for member in members):.2f}"
    if len(sets) > 1:
        row["average"] = f"{system['average']:.2f}"
    for kind in ("sub", "del", "ins"):
        row[kind] = str(sum(counts[kind] for counts in sets.values()))
    row["base"] = system["base"] or ""
    row["gain"] = "{percent:.1f} [{low:.1f}, {high:.1f}]".format(**gain) if gain else ""
    return row


def format_table(results: Mapping[str, Any]) -> str:
    rows = [_row(name, system, results) for name, system in results["systems"].items()]
    rows.insert(0, {column: column for column in rows[0]})
    widths = {column: max(len(row[column]) for row in rows) for column in rows[0]}
    rows.insert(1, {column: "-" * width for column, width in widths.items()})
    lines = [
        " | ".join(
            text.ljust(widths[column])
            if column in ("system", "base")
            else text.rjust(widths[column])
            for column, text in row.items()
        )
        for row in rows
    ]
    return "\n".join(
        [
            *(f"| {line} |" for line in lines),
            "",
            "Word error rates in percent; * is best on development data, and is the saved model.",
            "Gain: percent of the base's errors removed, with a 95% paired-bootstrap interval.",
            *results["notes"],
        ]
    )
