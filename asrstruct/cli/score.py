"""``asrstruct score``: the errors of one transcript file against another."""

from __future__ import annotations

import argparse
import json
import sys
from dataclasses import fields
from pathlib import Path

from asrstruct.cli.parsing import at_least
from asrstruct.cli.score_text import as_text

_FORMATS = ["kaldi", "trn", "mlf", "stm", "ctm", "plain", "table", "json", "nbest", "subtitles"]
_EXAMPLES = """\
examples:
  asrstruct score ref.txt hyp.txt
  asrstruct score ref.txt hyp.txt --cer --by-speaker --confusions --interval
  asrstruct score ref.txt new.txt --against old.txt      is the difference significant?
  asrstruct score ref.trn hyp.trn -F -D                  the counts of sclite -F -D
  asrstruct score ref.stm hyp.ctm -F -D --glm en.glm --json
  asrstruct score words.mlf rec.mlf --ignore sil --ignore sp
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = _EXAMPLES, parser.add_argument
    about = "Kaldi text ('id words'), bare lines, a table, JSON, TRN, MLF or STM"
    add("reference", metavar="REF", type=Path, help=about)
    add("hypothesis", metavar="HYP", type=Path, help="the same, CTM, or any output of transcribe")
    add("--json", action="store_true", help="print words, sub, del, ins, wer and the rest as JSON")
    add("--ref-format", choices=_FORMATS, help="where REF's content does not tell")
    add("--hyp-format", choices=_FORMATS, help="where HYP's content does not tell")
    add("--ref-column", metavar="NAME", help="the text's column in a table REF, or its number")
    add("--hyp-column", metavar="NAME", help="likewise in HYP")

    add = parser.add_argument_group("what counts as an error").add_argument
    add(
        "--alignment",
        choices=["edit", "sclite"],
        help="the fewest edits, or sclite's costs and { a / b } (default: sclite if REF is in one "
        "of NIST's formats, or with -D, -F or --glm)",
    )
    add("-D", "--optional-words", action="store_true", help="a (word) may be left out")
    add("-F", "--fragments", action="store_true", help="wor- and -ord match word")
    add("-s", "--case-sensitive", action="store_true", help="letter case matters")
    add("--keep-punctuation", action="store_true", help="it is a part of its word")
    add("--glm", metavar="FILE", type=Path, help="rewrite both sides, and split words at hyphens")
    add("--keep-hyphens", action="store_true", help="with --glm, do not split them")
    add("--ignore", metavar="WORD", action="append", default=[], help="take it out; repeats")
    add("--skip-missing", action="store_true", help="score only the utterances that HYP has")

    add = parser.add_argument_group("further figures").add_argument
    add("--cer", action="store_true", help="character error rates, without and with spaces")
    add("--by-speaker", action="store_true", help="a table of speakers")
    add("--confusions", action="store_true", help="the commonest errors")
    add("--top", metavar="N", type=at_least(0), default=10, help="how many; 0 is all (default 10)")
    add("--interval", action="store_true", help="95%% confidence intervals")
    add("--against", metavar="HYP2", type=Path, help="a paired test of HYP against this file")
    about = "what the intervals and the test take as independent (default utterances)"
    add("--resample", choices=["utterances", "speakers"], default="utterances", help=about)
    add("--utt2spk", metavar="FILE", type=Path, help="'id speaker' lines")
    about = "otherwise, the speaker is this part of an id such as a-b-c or a_b_c (default 1)"
    add("--speaker-field", metavar="N", type=at_least(1), default=1, help=about)


def run(args: argparse.Namespace) -> int:
    from asrstruct.evaluation.file_scoring import Request, score_files

    request = Request(**{field.name: getattr(args, field.name) for field in fields(Request)})
    figures = score_files(request, lambda message: print(f"warning: {message}", file=sys.stderr))
    print(json.dumps(figures) if args.json else as_text(figures, args.against))
    return 0
