"""``asrstruct align``."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from asrstruct.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a model folder or a run folder")
    add("data", type=Path, metavar="DATA_DIR", help="a Kaldi data folder of transcribed speech")
    add("--phones", action="store_true", help="of a model whose segments are phones")
    add("--trust", action="append", default=[], metavar="CLASS", help="your own network's class")


def run(args: argparse.Namespace) -> int:
    """Times are from each utterance's start. One that fails is reported, and the rest go on."""
    from asrstruct.corpora.custom import read_utterances
    from asrstruct.formats.audio import AudioReader
    from asrstruct.recognizer import Recognizer

    recognizer, reader, status = Recognizer.load(args.model, trust=args.trust), AudioReader(), 0
    for utterance in read_utterances(args.data):
        try:
            samples, rate = reader.read(utterance.audio)
            found = recognizer.align(samples, " ".join(utterance.words), rate, phones=args.phones)
        except InputError as error:
            print(f"error: {utterance.origin}: {error}", file=sys.stderr)
            status = 1
        else:
            for name, start, end in found:
                print(f"{utterance.id} 1 {start:.2f} {end - start:.2f} {'_'.join(name.split())}")
    return status
