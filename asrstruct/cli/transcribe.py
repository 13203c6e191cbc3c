"""``asrstruct transcribe``."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from asrstruct.cli.parsing import add_model, at_least
from asrstruct.cli.reading import add_reading_options
from asrstruct.errors import InputError

_EXAMPLES = """\
examples:
  asrstruct transcribe runs/an4 *.wav > hyp.txt
  asrstruct transcribe runs/an4 data/test --lm other.arpa --nbest 5
  asrstruct transcribe runs/an4 interview.m4a --format ctm --hotwords names.txt
  asrstruct transcribe runs/an4 lectures --format srt -o subtitles
"""
_FORMATS = ("text", "ctm", "json", "srt", "vtt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = _EXAMPLES, parser.add_argument
    add_model(parser)
    add("audio", type=Path, nargs="+", metavar="AUDIO", help="audio files, folders or manifests")
    add("--lm", type=Path, metavar="FILE", help="an ARPA model, in place of the model's own")
    add("--hotwords", type=Path, metavar="FILE", help="words or phrases to favour, one on a line")
    add("--consensus", action="store_true", help="decode the confusion network, not the best path")
    add("--utt2spk", type=Path, metavar="FILE", help="'<id> <speaker>' lines, to adapt by")
    add_reading_options(parser)
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=_FORMATS, help="text by default; ctm and json have confidences")
    add("--ctm", action="store_true", help="the same as --format ctm")
    add("--nbest", type=at_least(1), default=0, metavar="N", help="list alternatives, with scores")
    add("-o", "--out", type=Path, metavar="DIR", help="write a file for each recording")
    add("--write-lattices", type=Path, metavar="DIR", help="write DIR/<id>.slf.gz")
    add = parser.add_argument_group("another recogniser's lattices, as the first pass").add_argument
    add("--lattices", type=Path, action="append", metavar="PATH", help="a file or folder; repeats")
    add("--words", type=Path, metavar="FILE", help="the symbol table of Kaldi lattices")
    add("--frame-shift", type=float, metavar="SECONDS", help="of Kaldi lattices; 0.01 by default")


def _check(args: argparse.Namespace) -> None:
    """Refuse the flags that would have no effect."""
    if args.ctm and args.format != "ctm":
        raise InputError(f"--ctm means --format ctm, so it cannot go with --format {args.format}")
    if args.nbest and args.format not in ("text", "json"):
        raise InputError(f"{args.format} cannot hold --nbest lists; use --format text or json")
    if args.nbest and args.consensus and args.format == "text":
        raise InputError("--nbest lists paths, not the --consensus; --format json gives both")
    for flag, value in (("--words", args.words), ("--frame-shift", args.frame_shift)):
        if value is not None and not args.lattices:
            raise InputError(
                f"{flag} describes another recogniser's lattices, and needs --lattices"
            )
    if args.frame_shift is not None and not 0 < args.frame_shift < math.inf:
        raise InputError(f"--frame-shift must be positive, not {args.frame_shift}")
    for folder in (args.out, args.write_lattices):
        if folder is not None and folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file, but a folder is needed to write into")


def run(args: argparse.Namespace) -> int:
    """A bad file is reported, and the rest go on."""
    args.format = args.format or ("ctm" if args.ctm else "text")
    _check(args)
    from asrstruct.cli.transcription import transcribe_all

    return transcribe_all(args)
