"""A run's results as a table, which is also valid Markdown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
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


def markdown(rows: list[dict[str, str]]) -> list[str]:
    rows = [{column: column for column in rows[0]}, *rows]
    widths = {column: max(len(row[column]) for row in rows) for column in rows[0]}
    rows.insert(1, {column: "-" * width for column, width in widths.items()})
    cells = (
        [
            (text.ljust if column in ("system", "base", "part") else text.rjust)(widths[column])
            for column, text in row.items()
        ]
        for row in rows
    )
    return [*(f"| {' | '.join(row)} |" for row in cells), ""]


def _by_condition(systems: Mapping[str, Any]) -> Iterator[str]:
    """A further table for each set that has conditions."""
    for name, first in next(iter(systems.values()))["sets"].items():
        if "conditions" in first:
            yield from (f"{name}, by condition:", "")
            yield from markdown(
                [
                    {"system": system}
                    | {c: f"{x['wer']:.2f}" for c, x in own["sets"][name]["conditions"].items()}
                    for system, own in systems.items()
                ]
            )


def _by_pair(systems: Mapping[str, Any]) -> Iterator[str]:
    """Layton and Gales's table 3, for each system that rescores pairs."""
    for name, system in systems.items():
        if pairs := system.get("pairs"):
            yield from (
                f"{name}: errors in percent on equal numbers of each word, cross-validated:",
                "",
            )
            rows = [
                {"pair": pair, "examples": str(own["examples"]), "Gaussians": size}
                | {kind: f"{100 * count / own['examples']:.1f}" for kind, count in errors.items()}
                | {"kept": "yes" * own.get("kept", False)}
                for pair, own in pairs.items()
                for size, errors in own["errors"].items()
            ]
            yield from markdown(rows)


def format_table(results: Mapping[str, Any]) -> str:
    systems, unit = results["systems"], results.get("unit", "Word")
    return "\n".join(
        [
            *markdown([_row(name, system, results) for name, system in systems.items()]),
            *_by_condition(systems),
            *_by_pair(systems),
            f"{unit} error rates in percent; "
            "* is best on development data, and is the saved model.",
            "Gain: percent of the base's errors removed, with a 95% paired-bootstrap interval.",
            *results["notes"],
        ]
    )
