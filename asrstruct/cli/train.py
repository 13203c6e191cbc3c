"""``asrstruct train``."""

from __future__ import annotations

import argparse

_EXAMPLES = """\
recipes: demo (the default), an4, noisy_digits, noisy_an4, custom

examples:
  asrstruct train
  asrstruct train recipe=an4 corpus.root=DIR out=runs/an4
  asrstruct train recipe=custom corpus.train=DIR corpus.test=DIR acoustic=gmm criterion=margin
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, parser.formatter_class = _EXAMPLES, argparse.RawDescriptionHelpFormatter
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument(
        "--show-config", action="store_true", help="print the whole configuration, and stop"
    )


def run(args: argparse.Namespace) -> int:
    from asrstruct.experiment.composition import as_yaml, compose_config

    config = compose_config(args.overrides)
    if args.show_config:
        print(as_yaml(config), end="")
        return 0

    from asrstruct.experiment.pipeline import run_recipe
    from asrstruct.experiment.table import format_table

    print(format_table(run_recipe(config)))
    return 0
