"""A run's results, or a comparison of runs, as tables that are also valid Markdown."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Mapping
from statistics import mean
from typing import Any

from asrstruct.report.comparison import Comparison, Row
from asrstruct.report.headline import NOT_KEPT_MEANS, gain_text, headline
from asrstruct.report.results_file import kept_its_start
from asrstruct.report.run import Run
from asrstruct.report.tables.grid import Grid
from asrstruct.report.tables.published import published_grids
from asrstruct.report.tables.seeds import Repeats


def _row(name: str, system: Mapping[str, Any], results: Mapping[str, Any]) -> dict[str, str]:
    sets = system["sets"]
    row = {"system": name + " *" * (name == results["best"]), "dev": f"{system['dev']['wer']:.2f}"}
    for column, members in results["columns"].items():
        row[column] = f"{mean(sets[member]['wer'] for member in members):.2f}"
    if len(sets) > 1:
        row["average"] = f"{system['average']:.2f}"
    for kind in ("sub", "del", "ins"):
        row[kind] = str(sum(counts[kind] for counts in sets.values()))
    row["base"] = system["base"] or ""
    row["gain"] = gain_text(system)
    return row


def markdown(
    rows: list[dict[str, str]], left: Container[str] = ("system", "base", "part")
) -> list[str]:
    """The columns in ``left`` are aligned to the left."""
    header = [*rows[0]]
    cells = [[row[column] for column in header] for row in rows]
    return Grid(header, cells, [column in left for column in header]).plain()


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


def _below(published: Iterable[Grid]) -> list[str]:
    return [f"\n{text.rstrip()}" for text in ("\n".join(grid.plain()) for grid in published)]


def format_table(results: Mapping[str, Any], run: Run | None = None) -> str:
    """Given the ``run`` as its folder holds it, the recipe's published tables follow."""
    systems, unit = results["systems"], results.get("unit", "Word")
    return "\n".join(
        [
            *filter(None, headline(results, run)[:2]),
            "",
            *markdown([_row(name, system, results) for name, system in systems.items()]),
            *_by_condition(systems),
            *_by_pair(systems),
            f"{unit} error rates in percent; "
            "* is best on development data, and is the saved model.",
            "Gain: percent of the base's errors removed, with a 95% paired-bootstrap interval.",
            *[NOT_KEPT_MEANS] * any(map(kept_its_start, systems.values())),
            *results["notes"],
            *_below(published_grids(Repeats({"": run})) if run else ()),
        ]
    )


def _compared(comparison: Comparison, rows: list[Row]) -> list[str]:
    cells = [
        {"system": row.system, "run": row.run + " *" * row.is_best, "dev": f"{row.rates.dev:.2f}"}
        | {column: f"{row.rates.columns[column].value:.2f}" for column in comparison.columns}
        | {"average": row.rates.average.text()}
        for row in rows
    ]
    gains = [gain_text(comparison.runs[row.run].results["systems"][row.system]) for row in rows]
    if any(gains):
        cells = [cell | {"gain": gain} for cell, gain in zip(cells, gains, strict=True)]
    if any(row.difference for row in rows):
        for cell, row in zip(cells, rows, strict=True):
            cell["difference"] = row.difference.text("+.2f") if row.difference else ""
    return markdown(cells, ("system", "run"))


def format_comparison(comparison: Comparison, published: Iterable[Grid] = ()) -> str:
    labels = [*comparison.runs]
    lines = [f"{label}: {headline(run.results, run)}" for label, run in comparison.runs.items()]
    lines += ["", *_compared(comparison, comparison.rows)]
    systems = [one for run in comparison.runs.values() for one in run.results["systems"].values()]
    legend = ["Error rates in percent, with 95% intervals; * is a run's best on development data."]
    if any(map(gain_text, systems)):
        legend.append("Gain: percent of the base's errors removed, with a paired interval.")
    legend += [NOT_KEPT_MEANS] * any(map(kept_its_start, systems))
    if len(labels) > 1:
        lines += ["Each run's best system:", "", *_compared(comparison, comparison.best)]
        legend.append(f"Difference: from {labels[0]}, in points, with a paired interval.")
    if comparison.settings:
        rows = [
            {"config key": key} | dict(zip(labels, values, strict=True))
            for key, values in comparison.settings.items()
        ]
        lines += ["Settings that differ:", "", *markdown(rows, rows[0])]
    return "\n".join([*lines, *legend, *comparison.notes, *_below(published)])
