"""``asrstruct check``."""

from __future__ import annotations

import argparse

from asrstruct.errors import InputError

_EXAMPLES = """\
"3 of 5" is what was found, and what the whole corpus has.

example:
  asrstruct check recipe=aurora2 corpus.root=DIR
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as for train")


def run(args: argparse.Namespace) -> int:
    from asrstruct.experiment.config.sized_config import starting_config
    from asrstruct.experiment.corpus_check import check_corpus

    findings = check_corpus(starting_config(args.overrides))
    print("\n".join(findings.lines), flush=True)
    if findings.problems:
        raise InputError(findings.problems)
    return 0
