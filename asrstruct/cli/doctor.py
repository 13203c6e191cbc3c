"""``asrstruct doctor``."""

from __future__ import annotations

import argparse
from pathlib import Path

from asrstruct.errors import InputError

_EXAMPLES = """\
Run it where the job will run. It prints a line for each check, to paste into a bug report.

examples:
  asrstruct doctor
  asrstruct doctor --device cuda runs/librispeech
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    about = "the run folder, which need not exist yet (default: runs)"
    parser.add_argument("folder", nargs="?", type=Path, default="runs", metavar="DIR", help=about)
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda, cuda:1, ...")


def run(args: argparse.Namespace) -> int:
    from asrstruct.experiment.doctor.checklist import examine

    if problems := examine(args.device, args.folder):
        raise InputError(problems)
    print("No check failed.")
    return 0
