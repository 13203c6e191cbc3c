"""``asrstruct mark-errors``: the exact errors of every path of a lattice, as an acceptor."""

from __future__ import annotations

import argparse
import sys
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING

from asrstruct.errors import InputError
from asrstruct.text.lexicon import read_lexicon

if TYPE_CHECKING:
    from asrstruct.lattice.lattice import Lattice

_EXAMPLES = """\
example:
  asrstruct mark-errors call.slf.gz --text "press one" -o call.fst.txt
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = _EXAMPLES, parser.add_argument
    add("lattice", metavar="LATTICE", type=Path, help="an SLF file or a Kaldi text archive")
    add("--text", required=True, help="the reference words")
    add("-o", "--output", required=True, metavar="FILE", type=Path, help="an OpenFst text acceptor")
    add("--lexicon", metavar="FILE", type=Path, help="count phone errors, by first pronunciations")
    add("--phone-labels", action="store_true", help="with --lexicon, put phones on the arcs")
    add("--method", choices=["auto", "dominance", "semiring"], default="auto")
    add("--budget", type=_budget, help="in bytes of memory, roughly; work counts too (default 4e9)")
    add("--words", metavar="FILE", type=Path, help="the symbol table of a Kaldi archive")
    add("--key", help="the lattice to mark, if the file holds several")


def _budget(text: str) -> int:
    try:
        if (budget := int(float(text))) > 0:
            return budget
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"expected a positive number such as 8e9, not '{text}'")


def run(args: argparse.Namespace) -> int:
    from asrstruct.lattice.io.fst_text import write_acceptor
    from asrstruct.lattice.marking import DEFAULT_BUDGET, MarkingBudgetExceeded, mark_errors
    from asrstruct.lattice.marking.methods import mark_phones

    if args.phone_labels and not args.lexicon:
        raise InputError("--phone-labels needs --lexicon")
    if args.output.exists() and not args.output.is_file():
        raise InputError(f"{args.output}: is not a regular file, so it cannot be replaced")
    lattice = _chosen_lattice(args)
    reference = unicodedata.normalize("NFC", args.text).split()
    words = lattice.symbols[1:]
    if words and all(map(str.isdigit, words)) and not all(map(str.isdigit, reference)):
        print("warning: the lattice's words are all numbers; is --words missing?", file=sys.stderr)
    lexicon = None
    if args.lexicon:
        known = read_lexicon(args.lexicon)
        lexicon = {w: known.pronunciations(w)[0] for w in [*reference, *words] if w in known}
    mark, budget = mark_phones if args.phone_labels else mark_errors, args.budget or DEFAULT_BUDGET
    try:
        marks = mark(lattice, reference, lexicon=lexicon, method=args.method, budget=budget)
    except InputError as error:
        raise InputError(f"{args.lexicon}: {error}") from None
    except MarkingBudgetExceeded as error:
        raise InputError(
            f"{args.lattice}: {error}; prune the lattice, split the utterance, or raise --budget "
            f"from {budget:.3g}"
        ) from None
    arrays = (marks.offsets, marks.labels, marks.targets, marks.costs, marks.finals)
    write_acceptor(args.output, *arrays, marks.symbols)
    return 0


def _chosen_lattice(args: argparse.Namespace) -> Lattice:
    from asrstruct.lattice.io.files import read_lattices

    lattices = read_lattices(args.lattice, words=args.words)
    chosen = next((found for found in lattices if args.key in (None, found.name)), None)
    if chosen is None:
        named = "" if args.key is None else f" named '{args.key}'"
        raise InputError(f"{args.lattice}: holds no lattice{named}")
    if args.key is None and next(lattices, None) is not None:
        raise InputError(
            f"{args.lattice}: holds several lattices; choose one, as in --key {chosen.name}"
        )
    return chosen
