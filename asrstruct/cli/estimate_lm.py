"""``asrstruct estimate-lm``: a Kneser-Ney n-gram model from text, as an ARPA file."""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from asrstruct.cli.parsing import at_least
from asrstruct.errors import InputError
from asrstruct.io.text import read_lines
from asrstruct.text.word_list import read_word_list

_EXAMPLES = """\
example:
  asrstruct estimate-lm data/train/text --ids --order 3 -o lm.arpa.gz
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = _EXAMPLES, parser.add_argument
    add("texts", metavar="TEXT", type=Path, nargs="+", help="a file with one sentence to a line")
    about = "the ARPA file to write, gzipped if it ends in .gz"
    add("-o", "--output", metavar="FILE", type=Path, required=True, help=about)
    about = "the longest n-grams (default: 3)"
    add("--order", metavar="N", type=at_least(1), default=3, help=about)
    add("--ids", action="store_true", help="lines start with an utterance id, as in Kaldi's text")
    add = parser.add_mutually_exclusive_group().add_argument
    about = "a word list or a lexicon; other words count as <unk>"
    add("--vocabulary", metavar="FILE", type=Path, help=about)
    about = "keep the N commonest words; the others count as <unk>"
    add("--max-words", metavar="N", type=at_least(1), help=about)


def run(args: argparse.Namespace) -> int:
    from asrstruct.lm.model import END, START, UNKNOWN
    from asrstruct.search import estimate_ngram, write_arpa

    if args.output.is_dir():
        raise InputError(f"{args.output}: is a folder, not a file")
    for path in filter(None, [*args.texts, args.vocabulary]):
        if args.output.exists() and path.exists() and args.output.samefile(path):
            raise InputError(f"{path}: is an input, and would be overwritten")
    words = read_word_list(args.vocabulary) if args.vocabulary else None
    counts: Counter[str] = Counter()

    def sentences() -> Iterator[list[str]]:
        for path in args.texts:
            for _, line in read_lines(path):
                sentence = line.split()[1 if args.ids else 0 :]
                counts.update(sentence)
                yield sentence

    model = estimate_ngram(sentences(), args.order, words, max_words=args.max_words)
    folded = [(word.casefold(), count) for word, count in counts.items()]
    total = sum(count for word, count in folded if word not in (START, END))
    if not total:
        raise InputError(f"{', '.join(map(str, args.texts))}: no words to estimate a model from")
    unknown = sum(count for word, count in folded if word == UNKNOWN or word not in model)
    write_arpa(args.output, model)
    print(
        f"{args.output}: a {args.order}-gram over {len(model.words):,} words, from {total:,} words "
        f"of text, of which {unknown:,} ({unknown / total:.1%}) count as <unk>",
        file=sys.stderr,
    )
    return 0
