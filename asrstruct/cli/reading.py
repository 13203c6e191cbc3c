"""The flags of every command that reads a data set. ``train`` and ``check`` have them as keys."""

from __future__ import annotations

import argparse

from asrstruct.data.layouts.options import ReadingOptions


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading a data set").add_argument
    add("--allow-pipes", action="store_true", help="run the shell commands that a manifest holds")
    add("--audio-root", metavar="DIR", help="where relative paths and {data_root} start")
    add("--columns", metavar="NAME:ROLE,...", help="what columns hold, as in t0:start,take:ignore")
    add("--time-unit", metavar="UNIT", help="seconds, milliseconds, samples, or such as 0.01")
    add("--first-channel", type=int, choices=(0, 1), help="the number of the left channel")
    add("--tier", metavar="NAME,...", help="the TextGrid tiers that hold the words")


def reading_options(args: argparse.Namespace) -> ReadingOptions:
    given = (args.audio_root, args.columns, args.time_unit, args.first_channel, args.tier)
    return ReadingOptions(args.allow_pipes, *given, as_flags=True)
