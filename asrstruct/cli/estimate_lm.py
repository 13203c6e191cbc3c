"""``asrstruct estimate-lm``: a Kneser-Ney n-gram model from text, as an ARPA file."""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, islice
from pathlib import Path

from asrstruct.cli.parsing import at_least
from asrstruct.errors import InputError
from asrstruct.io.text import read_lines
from asrstruct.text.case import Casing, caseless
from asrstruct.text.lexicon import Lexicon
from asrstruct.text.normalisation import is_prose, one_case, unpunctuated
from asrstruct.text.word_list import read_word_list

_LINES_JUDGED = 20_000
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
    add("--keep-punctuation", action="store_true", help="take the words as they are written")
    add = parser.add_mutually_exclusive_group().add_argument
    about = "a word list or a lexicon; other words count as <unk>"
    add("--vocabulary", metavar="FILE", type=Path, help=about)
    about = "keep the N commonest words; the others count as <unk>"
    add("--max-words", metavar="N", type=at_least(1), help=about)


def _sentences(
    path: Path, args: argparse.Namespace, vocabulary: Sequence[str] | None
) -> Iterator[list[str]]:
    """Those of one file, whose first lines show whether it is prose, and in what language."""
    lines = (line.split()[1 if args.ids else 0 :] for _, line in read_lines(path))
    first = [*islice(lines, _LINES_JUDGED)]
    has_marks = not args.keep_punctuation and is_prose(map(" ".join, first))
    if has_marks:
        print(f"{path}: capitals and punctuation are removed", file=sys.stderr)
        lexicon = vocabulary and Lexicon((word, ()) for word in vocabulary)
        first = [[*chain(*unpunctuated(words, lexicon))] for words in first]
        lines = ([*chain(*unpunctuated(words, lexicon))] for words in lines)
    if has_marks or Casing(chain(*first)).is_turkish:
        case = cache(one_case(chain(*first)))
        return ([*map(case, words)] for words in chain(first, lines) if words or not has_marks)
    return chain(first, lines)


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
            for sentence in _sentences(path, args, words):
                counts.update(sentence)
                yield sentence

    model = estimate_ngram(sentences(), args.order, words, max_words=args.max_words)
    folded = [(caseless(word), count) for word, count in counts.items()]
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
