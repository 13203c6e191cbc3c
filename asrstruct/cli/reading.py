"""The flags of every command that reads a data set. ``train`` and ``check`` have them as keys."""

from __future__ import annotations

import argparse

from asrstruct.data.layouts.options import ReadingOptions


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading a data set").add_argument
    add("--allow-pipes", action="store_true", help="run the shell commands that a manifest holds")


def reading_options(args: argparse.Namespace) -> ReadingOptions:
    return ReadingOptions(args.allow_pipes, as_flags=True)
