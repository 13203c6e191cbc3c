"""The ``asrstruct`` command."""

from __future__ import annotations

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence

from asrstruct.cli import adapt, estimate_lm, mark_errors, score, train, transcribe
from asrstruct.errors import InputError

_COMMANDS = {
    "train": (train, "run a recipe, and print its word error rates"),
    "transcribe": (transcribe, "print the words of audio files"),
    "adapt": (adapt, "adapt a model's head to a speaker or a condition"),
    "score": (score, "count the word errors of a hypothesis file"),
    "estimate-lm": (estimate_lm, "estimate an n-gram language model from text"),
    "mark-errors": (mark_errors, "give every path of a lattice its exact word or phone errors"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Results go to stdout; progress and errors go to stderr."""
    parser = argparse.ArgumentParser(
        prog="asrstruct", description="Structured discriminative speech recognition."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    args = parser.parse_args(argv)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    logger, handler = logging.getLogger("asrstruct"), logging.StreamHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        return _COMMANDS[args.command][0].run(args)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError, MemoryError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        hint = "; the same command resumes it" if args.command == "train" else ""
        print(f"interrupted{hint}", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(handler)
