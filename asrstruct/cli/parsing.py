"""The command line's parser, and the arguments that commands share."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from asrstruct.errors import did_you_mean


class Parser(argparse.ArgumentParser):
    """Keeps the lines of examples, and suggests the nearest choice or flag."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            choices = [str(choice) for choice in action.choices]
            cause = f"invalid choice: '{value}' (choose from {', '.join(choices)})"
            raise argparse.ArgumentError(action, cause + did_you_mean(str(value), choices))

    def refuse(self, words: list[str], keys: list[str]) -> None:
        """Exit over arguments that were not understood. ``keys`` are written without dashes."""
        flag = next((word for word in words if word.startswith("-")), words[0]).partition("=")[0]
        hint = did_you_mean(flag, self._option_string_actions)
        if (key := flag.lstrip("-")).partition(".")[0] in keys:
            hint = f"; settings have no dashes, so write {key}=VALUE"
        self.error(f"unrecognized arguments: {' '.join(words)}{hint}")


def at_least(least: int) -> Callable[[str], int]:
    """The type of an argument that is a whole number."""

    def number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"expected a whole number of at least {least}, not '{text}'"
            )
        return int(text)

    return number


def add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a model folder or a run folder")
    about = "let the model import this network, feature or head of your own; repeats"
    add("--trust", action="append", default=[], metavar="CLASS", help=about)
