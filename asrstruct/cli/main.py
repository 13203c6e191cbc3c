"""The ``asrstruct`` command."""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from asrstruct import __version__
from asrstruct.cli import (
    adapt,
    align,
    check,
    doctor,
    estimate_lm,
    mark_errors,
    report,
    score,
    segment,
    train,
    transcribe,
)
from asrstruct.cli.parsing import Parser
from asrstruct.cli.unused_flags import unused_flags
from asrstruct.errors import InputError
from asrstruct.experiment.config.catalogue import top_keys
from asrstruct.io.atomic import is_full

COMMANDS = {
    "train": (train, "run a recipe, and print its word error rates"),
    "check": (check, "show what a corpus holds, and whether train will accept it"),
    "doctor": (doctor, "check the machine, a device and a folder before a long run"),
    "transcribe": (transcribe, "print the words of audio files"),
    "align": (align, "give the times of transcribed words or phones, as CTM or TextGrid"),
    "segment": (segment, "cut long recordings into utterances, where speech and text agree"),
    "adapt": (adapt, "adapt a model's head to a speaker or a condition"),
    "score": (score, "count the word errors of a hypothesis file"),
    "report": (report, "show a run as a web page, or compare runs"),
    "estimate-lm": (estimate_lm, "estimate an n-gram language model from text"),
    "mark-errors": (mark_errors, "give every path of a lattice its exact word or phone errors"),
}
_EXAMPLES = """\
examples:
  asrstruct train                                 the demo, on synthetic speech
  asrstruct train recipe=custom corpus.train=DIR corpus.test=DIR
  asrstruct transcribe runs/custom *.wav > hyp.txt
  asrstruct score ref.txt hyp.txt
  asrstruct train --help                          every choice of model and criterion

exit status: 0 done, 1 bad input, 2 bad usage, 130 interrupted
"""


@contextmanager
def _stopping_tidily() -> Iterator[None]:
    """SIGTERM unwinds the stack, which cancels submitted jobs and removes partial files."""
    is_ours = threading.current_thread() is threading.main_thread()
    if is_ours := is_ours and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = Parser(
        prog="asrstruct",
        description="Structured discriminative speech recognition.",
        epilog=f"{train.choices('recipe')}\n\n{_EXAMPLES}",
    )
    parser.add_argument("--version", action="version", version=f"asrstruct {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module, summary) in COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    args, rest = parser.parse_known_args(argv)
    if hasattr(args, "overrides") and not any(word.startswith("-") for word in rest):
        args.overrides += rest  # those after a flag
    elif rest:
        keys = top_keys() if hasattr(args, "overrides") else []
        commands.choices[args.command].refuse(rest, keys)
    return args


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Results go to stdout; progress and errors go to stderr."""
    args = parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    logger, handler = logging.getLogger("asrstruct"), logging.StreamHandler()
    logger.setLevel(logger.level or logging.INFO)
    logger.addHandler(handler)
    hint = "; the same command resumes it" if args.command == "train" else ""
    try:
        for message in unused_flags(args):
            print(f"warning: {message}", file=sys.stderr)
        with _stopping_tidily():
            return COMMANDS[args.command][0].run(args)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError, MemoryError) as error:
        cause = str(error)
        if isinstance(error, OSError) and is_full(error):
            where = error.filename or "the disk"
            cause = f"{where}: {error.strerror}. Nothing earlier is lost{hint}"
            cause += " once there is room" * bool(hint)
        print(f"error: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"interrupted{hint}", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(handler)


def console(argv: Sequence[str] | None = None) -> int:
    """``main``, in a process that does nothing else."""
    # Importing torch makes so many lasting objects that collections, and the last one at exit,
    # would take a tenth of a short command's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    return main(argv)
