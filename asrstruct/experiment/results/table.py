"""A run's results, or a comparison of runs, as tables that are also valid Markdown."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping
from statistics import mean
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from asrstruct.report.comparison import Comparison, Row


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


def markdown(
    rows: list[dict[str, str]], left: Container[str] = ("system", "base", "part")
) -> list[str]:
    """The columns in ``left`` are aligned to the left."""
    rows = [{column: column for column in rows[0]}, *rows]
    widths = {column: max(len(row[column]) for row in rows) for column in rows[0]}
    rows.insert(1, {column: "-" * width for column, width in widths.items()})
    cells = (
        [
            (text.ljust if column in left else text.rjust)(widths[column])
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
            rows = [
                {"system": system}
                | {c: f"{x['wer']:.2f}" for c, x in entry["sets"][name]["conditions"].items()}
                for system, entry in systems.items()
            ]
            yield from markdown(rows)


def _by_pair(systems: Mapping[str, Any]) -> Iterator[str]:
    """Layton and Gales's table 3, for each system that rescores pairs."""
    for name, system in systems.items():
        if pairs := system.get("pairs"):
            yield f"{name}: errors in percent on equal numbers of each word, cross-validated:"
            yield ""
            rows = [
                {"pair": pair, "examples": str(report["examples"]), "Gaussians": size}
                | {kind: f"{100 * n / report['examples']:.1f}" for kind, n in errors.items()}
                | {"kept": "yes" * report.get("kept", False)}
                for pair, report in pairs.items()
                for size, errors in report["errors"].items()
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


def _compared(comparison: Comparison, rows: list[Row]) -> list[str]:
    cells = [
        {"system": row.system, "run": row.run + " *" * row.is_best, "dev": f"{row.rates.dev:.2f}"}
        | {column: f"{row.rates.columns[column].value:.2f}" for column in comparison.columns}
        | {"average": row.rates.average.text()}
        for row in rows
    ]
    if any(row.difference for row in rows):
        for cell, row in zip(cells, rows, strict=True):
            cell["difference"] = row.difference.text("+.2f") if row.difference else ""
    return markdown(cells, ("system", "run"))


def format_comparison(comparison: Comparison) -> str:
    labels = [*comparison.runs]
    lines = _compared(comparison, comparison.rows)
    legend = ["Error rates in percent, with 95% intervals; * is a run's best on development data."]
    if len(labels) > 1:
        lines += ["Each run's best system:", "", *_compared(comparison, comparison.best)]
        legend.append(f"Difference: from {labels[0]}, in points, with a paired interval.")
    if comparison.settings:
        rows = [
            {"config key": key} | dict(zip(labels, values, strict=True))
            for key, values in comparison.settings.items()
        ]
        lines += ["Settings that differ:", "", *markdown(rows, rows[0])]
    return "\n".join([*lines, *legend, *comparison.notes])
