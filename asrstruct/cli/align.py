"""``asrstruct align``."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from asrstruct.cli.parsing import add_model
from asrstruct.cli.reading import add_reading_options, reading_options
from asrstruct.errors import InputError

_EXAMPLES = """\
examples:
  asrstruct align runs/an4 data/test > words.ctm
  asrstruct align runs/an4 data/test --phones --textgrid grids
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = _EXAMPLES, parser.add_argument
    add_model(parser)
    add("data", type=Path, metavar="DATA_DIR", help="transcribed speech, as for corpus.train")
    add("--phones", action="store_true", help="print phones; in a TextGrid, add a tier of them")
    add("--textgrid", type=Path, metavar="DIR", help="write DIR/<id>.TextGrid, in place of CTM")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> int:
    """An utterance that fails is reported, and the rest go on."""
    from asrstruct.audio.reader import AudioReader
    from asrstruct.corpora.custom import read_utterances
    from asrstruct.recognizer import Recognizer
    from asrstruct.text.textgrid import write_textgrid

    recognizer, reader, status = Recognizer.load(args.model, trust=args.trust), AudioReader(), 0
    levels = ["words"] * (bool(args.textgrid) or not args.phones) + ["phones"] * args.phones
    for utterance in read_utterances(args.data, reading_options(args)):
        try:
            (samples, rate), text = reader.read(utterance.audio), " ".join(utterance.words)
            tiers = {k: recognizer.align(samples, text, rate, phones=k == "phones") for k in levels}
        except InputError as error:
            print(f"error: {utterance.origin}: {error}", file=sys.stderr)
            status = 1
            continue
        if args.textgrid:
            path = args.textgrid / f"{utterance.id.replace('/', '%2F')}.TextGrid"
            write_textgrid(path, tiers, len(samples) / rate, utterance.audio.start)
        else:
            for name, start, end in tiers[levels[0]]:
                print(f"{utterance.id} 1 {start:.2f} {end - start:.2f} {'_'.join(name.split())}")
    return status
