"""``asrstruct report``: show a finished run, or compare several."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.atomic import write_text

_COMPARISON = Path("comparison.html")
_EXAMPLES = """\
examples:
  asrstruct report runs/demo                      draw runs/demo/report.html again
  asrstruct report runs/old runs/new -o new.html  differences are from the first
  asrstruct report runs/demo-sweep/seed=*
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument("runs", metavar="RUN_DIR", type=Path, nargs="+", help="a run's out= folder")
    about = f"the page (default: report.html in a single run's folder, or else {_COMPARISON})"
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help=about)


def run(args: argparse.Namespace) -> int:
    from asrstruct.experiment.results.table import format_comparison
    from asrstruct.report.comparison import Comparison
    from asrstruct.report.pages import PAGE, comparison_page, is_page, run_page
    from asrstruct.report.run import Run

    runs, problems = {}, []
    for folder in args.runs:
        try:
            if str(folder) in runs:
                raise InputError(f"{folder}: is given twice")
            runs[str(folder)] = Run.read(folder)
        except InputError as error:
            problems += error.problems
    output = args.output or (args.runs[0] / PAGE if len(args.runs) == 1 else _COMPARISON)
    if output.is_dir():
        problems.append(f"{output}: is a folder; give -o the name of a file, such as page.html")
    elif output.exists() and not (output.is_file() and is_page(output)):
        problems.append(
            f"{output}: exists and is not a report, so it is left alone; choose with -o"
        )
    if problems:
        raise InputError(problems)
    comparison, (first, *others) = Comparison.of(runs), runs.values()
    print(format_comparison(comparison))
    write_text(output, comparison_page(comparison) if others else run_page(first))
    print(f"The page is {output}", file=sys.stderr)
    return 0
