"""The tables of the 2015 report, with a run's error rates beside its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from asrstruct.report.tables.grid import Grid
from asrstruct.report.tables.seeds import Repeats

_ABSENT = "-"


@cache
def published() -> dict[str, Any]:
    """The content of ``published.yaml``. Figures stay text, with the digits that were printed."""
    return yaml.load(Path(__file__).with_suffix(".yaml").read_text("utf-8"), yaml.BaseLoader)


def _recipe(settings: Mapping[str, str]) -> str:
    """Known by its corpus's module, which stays when a user renames or copies the recipe."""
    return settings.get("corpus._target_", "").removeprefix("asrstruct.corpora.").partition(".")[0]


def published_grids(repeats: Repeats, about: str = "") -> Iterator[Grid]:
    """The recipe's tables of which the runs have a system. ``about`` tells experiments apart."""
    results, settings = repeats.first.results, repeats.settings
    recipe = published()["recipes"].get(_recipe(settings), {"tables": []})
    for number in recipe["tables"]:
        table, rows, is_shared = published()["tables"][number], [], False
        ours = [*results["columns"], *["average"] * ("average" in table["columns"])]
        for row in table["rows"]:
            system, rates = row["system"], {}
            is_alike = all(settings.get(k) in v for k, v in row.get("only_with", {}).items())
            if system in results["systems"] and is_alike:
                rates = repeats.columns(system) | {"average": repeats.average(system)}
                is_shared = True
            own = [str(rates.get(column, _ABSENT)) for column in ours]
            rows.append([*row["labels"], system, *own, *row["rates"]])
        words = [*table["labels"], "our system"]
        figures = [*(f"our {name}" for name in ours), *(f"2015 {n}" for n in table["columns"])]
        notes = [text for part in (recipe, table) if (text := part.get("note"))]
        if settings.get("size") == "small":
            notes.append("Ours are of size=small, whose models are far smaller than the report's.")
        if is_shared:
            yield Grid(
                header=[*words, *figures],
                rows=rows,
                is_text=[True] * len(words) + [False] * len(figures),
                title=f"Table {number} of the 2015 report, {table['title']}{about}:",
                notes=notes,
            )
