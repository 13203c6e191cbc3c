"""The table of several runs, for Python and for ``asrstruct report``."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from asrstruct.errors import InputError
from asrstruct.io.atomic import write_text
from asrstruct.report.comparison import Comparison
from asrstruct.report.pages import comparison_page, is_page, run_page
from asrstruct.report.run import Run
from asrstruct.report.run_folders import read_runs
from asrstruct.report.tables.grid import Grid
from asrstruct.report.tables.published import published_grids
from asrstruct.report.tables.rows import grid_of, headlines_of, labels_of, rows_of
from asrstruct.report.tables.seeds import merge_seeds
from asrstruct.report.tables.spreadsheet import csv_text

Folder = str | os.PathLike[str]
_WRITTEN_BY = "Written by asrstruct report, which may write this file again."
_FIRST_LINES = {".tex": f"% {_WRITTEN_BY}", ".md": f"<!-- {_WRITTEN_BY} -->"}
_PAGES = (".html", ".htm")
_ENDINGS = ".tex (LaTeX), .csv, .md (Markdown) or .html"


def _is_ours(path: Path) -> bool:
    """Whether a file is empty, or is what this module writes under such a name."""
    if (ending := path.suffix.lower()) in _PAGES:
        return is_page(path)
    with path.open("rb") as file:
        line = file.readline(100_000).decode(errors="replace")
    if ending == ".csv":
        return not line or line.rstrip('"\r\n').endswith("difference_significant")
    return not line or line.rstrip() == _FIRST_LINES[ending]


def output_problems(path: Path) -> list[str]:
    """Why a table must not be written to this path."""
    if path.is_dir():
        return [f"{path}: is a folder; name a file that ends in {_ENDINGS}"]
    is_known = path.suffix.lower() in (*_FIRST_LINES, ".csv", *_PAGES)
    problems = [] if is_known else [f"{path}: the ending chooses the format; use {_ENDINGS}"]
    if path.exists() and not (is_known and path.is_file() and _is_ours(path)):
        problems.append(f"{path}: exists and is not a report, so it is left alone; choose another")
    return problems


class Tabulation:
    """What a ``ResultsTable`` is made of. The command line uses more of it than is public."""

    def __init__(self, runs: Mapping[str, Run]) -> None:
        self.runs, self.experiments = runs, merge_seeds(runs)
        self.rows = [*rows_of(self.experiments)]
        self.grid = grid_of(self.experiments, self.rows)
        self.headlines = [*headlines_of(self.experiments, self.rows)]
        self.published: list[Grid] = []
        for repeats, labels in zip(self.experiments, labels_of(self.experiments), strict=True):
            about = "".join(f", {key}={value}" for key, value in labels.items())
            self.published += published_grids(repeats, about)

    def plain(self) -> str:
        parts = [map(str, self.headlines), *(g.plain() for g in (self.grid, *self.published))]
        return "\n\n".join("\n".join(lines).rstrip() for lines in parts)

    def text(self, ending: str) -> str:
        grids = [self.grid, *self.published]
        if ending == ".csv":
            return csv_text([row.record() for row in self.rows])
        if ending == ".md":
            return "\n".join([f"{_FIRST_LINES[ending]}\n", *(grid.markdown() for grid in grids)])
        if ending == ".tex":
            tables = "\n\\bigskip\n".join(grid.latex() for grid in grids)
            return f"{_FIRST_LINES[ending]}\n% It needs \\usepackage{{booktabs}}.\n{tables}"
        if len(self.runs) == 1:
            return run_page(*self.runs.values())
        return comparison_page(Comparison.of(self.runs), self.headlines, grids)

    def write(self, path: Path) -> None:
        if problems := output_problems(path):
            raise InputError(problems)
        write_text(path, self.text(path.suffix.lower()))


class ResultsTable:
    """The error rates of finished runs, with a row for each system under each setting.

    ``runs`` are run folders or the folders of sweeps, or one such folder. Runs that differ only in
    their seed share their rows. Differences are from the first. A folder that cannot be read raises
    ``InputError``. ``str`` gives the table as the command prints it.
    """

    def __init__(self, runs: Folder | Iterable[Folder]) -> None:
        folders = [runs] if isinstance(runs, str | os.PathLike) else runs
        self._table = Tabulation(read_runs([Path(folder) for folder in folders]))

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of the CSV file, unrounded, with None where a cell is empty."""
        return [row.record() for row in self._table.rows]

    def write(self, path: Folder) -> None:
        """Write ``.tex``, ``.csv``, ``.md`` or ``.html``, over no file but an earlier table."""
        self._table.write(Path(path))

    def __str__(self) -> str:
        return self._table.plain()
