"""``asrstruct train``."""

from __future__ import annotations

import argparse
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from asrstruct.errors import InputError
from asrstruct.experiment.config.catalogue import groups

_EXAMPLES = """\
examples:
  asrstruct train
  asrstruct train recipe=an4 corpus.root=DIR out=runs/an4
  asrstruct train recipe=custom corpus.train=DIR corpus.test=DIR acoustic=gmm criterion=margin
  asrstruct train recipe=aurora2 corpus.root=DIR size=small
  asrstruct train 'scorespace=[likelihood,bias,derivatives]' 'criterion=[cml,mbr]'
  asrstruct train --multirun seed=1,2,3
"""


def choices(*names: str) -> str:
    """The options of these configuration groups, for a help text."""
    options = groups()
    lines = (f"  {name + '=':<12}{', '.join(options[name])}" for name in names)
    wrapped = (textwrap.fill(line, 80, subsequent_indent=" " * 14) for line in lines)
    return "\n".join(["choices of train:", *wrapped])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = f"{choices(*groups())}\n\n{_EXAMPLES}", parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    add("-m", "--multirun", action="store_true", help="sweep, as in seed=1,2")
    add("--show-config", action="store_true", help="print the whole configuration, and stop")


def _table(config: dict[str, Any], overrides: Sequence[str]) -> str:
    from asrstruct.experiment.pipeline import run_recipe
    from asrstruct.experiment.results.table import format_table
    from asrstruct.report.run import Run

    if (results := run_recipe(config, overrides)) is None:
        return ""
    try:
        run = Run.read(Path(config["out"]).expanduser())
    except InputError:  # The run has warned that it has no report. Its results are still shown.
        run = None
    return format_table(results, run) + "\n"


def _shown(config: dict[str, Any], overrides: Sequence[str]) -> str:
    from asrstruct.experiment.config.composition import as_yaml
    from asrstruct.experiment.config.sized_config import sized

    try:
        config = sized(config, overrides)[0]
    except InputError as error:
        print(f"These settings are not sized for the corpus: {error.problems[0]}", file=sys.stderr)
    return as_yaml(config)


def run(args: argparse.Namespace) -> int:
    from asrstruct.experiment.config.sized_config import starting_config

    if args.show_config or not args.multirun:
        config = starting_config(args.overrides)
        print((_shown if args.show_config else _table)(config, args.overrides), end="")
        return 0

    from asrstruct.experiment.config.sweeps import sweep

    jobs = sweep(args.overrides, _table)
    for folder, failed, text in jobs:
        if failed:
            print(f"error: {folder}: {text}", file=sys.stderr)
        elif text:
            print(f"{folder}:\n\n{text}")
    if sum(bool(text) and not failed for _, failed, text in jobs) > 1:
        print("asrstruct report makes one table of these runs' folders.", file=sys.stderr)
    return int(any(failed for _, failed, _ in jobs))
