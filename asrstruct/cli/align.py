"""``asrstruct align``."""

from __future__ import annotations

import argparse
from pathlib import Path

from asrstruct.cli.parsing import add_model
from asrstruct.cli.reading import add_reading_options
from asrstruct.errors import InputError

_EXAMPLES = """\
examples:
  asrstruct align runs/an4 data/test > words.ctm
  asrstruct align runs/an4 data/test --phones --textgrid grids
  asrstruct align runs/an4 lectures --format srt -o subtitles
"""
_FORMATS = ("ctm", "json", "textgrid", "srt", "vtt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = _EXAMPLES, parser.add_argument
    add_model(parser)
    add("data", type=Path, metavar="DATA_DIR", help="speech with its text, as for corpus.train")
    add("--lexicon", type=Path, metavar="FILE", help="pronunciations of words that the model lacks")
    add("--emissions", type=Path, metavar="PATH", help="for a model that takes them, not audio")
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=_FORMATS, help="by default, CTM without the confidences")
    add("-o", "--out", type=Path, metavar="DIR", help="write a file for each recording")
    add("--textgrid", type=Path, metavar="DIR", help="the same as --format textgrid -o DIR")
    add("--phones", action="store_true", help="print phones; in a TextGrid or JSON, add them")
    add_reading_options(parser)


def _check(args: argparse.Namespace) -> None:
    if args.textgrid is not None:
        if args.out is not None or args.format not in (None, "textgrid"):
            raise InputError("--textgrid DIR means --format textgrid -o DIR; pass one or the other")
        args.format, args.out = "textgrid", args.textgrid
    if args.format == "textgrid" and args.out is None:
        raise InputError("a TextGrid is a file for each utterance; name a folder with -o DIR")
    if args.phones and args.format in ("srt", "vtt"):
        raise InputError(f"{args.format} cannot hold --phones; use --format ctm, json or textgrid")
    if args.out is not None and args.out.exists() and not args.out.is_dir():
        raise InputError(f"{args.out}: is a file, but a folder is needed to write into")


def run(args: argparse.Namespace) -> int:
    """A file or an utterance that fails is reported, and the rest go on."""
    _check(args)
    from asrstruct.cli.alignment import align_all

    return align_all(args)
