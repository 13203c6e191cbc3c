"""``asrstruct report``: show a finished run, or make a table of several."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from asrstruct.errors import InputError

_COMPARISON = Path("comparison.html")
_EXAMPLES = """\
examples:
  asrstruct report runs/demo                      draw runs/demo/report.html again
  asrstruct report runs/old runs/new -o new.html  differences are from the first
  asrstruct report runs/demo-sweep -o table.tex   means and deviations over the seeds
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = _EXAMPLES, parser.add_argument
    add("runs", metavar="RUN_DIR", type=Path, nargs="+", help="the out= folder of a run or a sweep")
    about = (
        "a .tex, .csv, .md or .html file "
        f"(default: report.html in a single run's folder, or else {_COMPARISON})"
    )
    add("-o", "--output", metavar="FILE", type=Path, help=about)


def run(args: argparse.Namespace) -> int:
    from asrstruct.experiment.results.table import format_comparison
    from asrstruct.report.comparison import Comparison
    from asrstruct.report.pages import PAGE
    from asrstruct.report.run_folders import read_runs, run_folders
    from asrstruct.report.tables.results_table import Tabulation, output_problems

    first, *others = run_folders(args.runs)
    output = args.output or (_COMPARISON if others else first / PAGE)
    try:
        runs = read_runs(args.runs)
    except InputError as error:
        raise InputError([*error.problems, *output_problems(output)]) from None
    table = Tabulation(runs)
    table.write(output)
    is_page = output.suffix.lower().startswith(".htm")
    if is_page and len(table.experiments) == len(runs):
        print(format_comparison(Comparison.of(runs), table.published))
    else:
        print(table.plain())
    print(f"The {'page' if is_page else 'table'} is {output}", file=sys.stderr)
    return 0
