"""``asrstruct report``: show a finished run, or compare several."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

from asrstruct.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", metavar="RUN_DIR", type=Path, nargs="+", help="a run's out= folder")


def run(args: argparse.Namespace) -> int:
    from asrstruct.experiment.table import format_table
    from asrstruct.formats.run_marker import is_run_folder

    for folder in args.runs:
        if not is_run_folder(folder):
            raise InputError(f"{folder}: is not a run folder")
        print(format_table(json.loads((folder / "results.json").read_text(encoding="utf-8"))))
    return 0
