"""``asrstruct transcribe``."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from asrstruct.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a model folder or a run folder")
    parser.add_argument("audio", type=Path, nargs="+", metavar="AUDIO", help="one utterance each")


def run(args: argparse.Namespace) -> int:
    """Print ``<file stem> <words>`` lines. A bad file is reported, and the rest go on."""
    from asrstruct.recognizer import Recognizer

    recognizer, status = Recognizer.load(args.model), 0
    for path in args.audio:
        try:
            print(f"{path.stem} {recognizer.transcribe(path)}".rstrip(), flush=True)
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            status = 1
    return status
