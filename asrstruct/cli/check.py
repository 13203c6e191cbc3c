"""``asrstruct check``."""

from __future__ import annotations

import argparse

from asrstruct.errors import InputError

_EXAMPLES = """\
Give it the settings that train will get. It makes train's own checks, which read all the audio.
"3 of 5" is what was found, and what the whole corpus has.

example:
  asrstruct check recipe=aurora2 corpus.root=DIR
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as for train")
    about = "count the corpus and decode a sample of it; train may still refuse it"
    parser.add_argument("--quick", action="store_true", help=about)


def run(args: argparse.Namespace) -> int:
    from asrstruct.experiment.corpus_check import check_corpus

    findings = check_corpus(args.overrides, args.quick)
    print("\n".join(findings.lines), flush=True)
    if findings.problems:
        raise InputError(findings.problems)
    return 0
