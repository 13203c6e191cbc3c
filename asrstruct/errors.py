"""The error that bad input raises. The command line prints it without a traceback."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user supplied is wrong. Each problem reads ``file:line: cause``."""

    def __init__(self, problems: str | Sequence[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        if len(self.problems) == 1:
            super().__init__(self.problems[0])
        else:
            super().__init__("\n  ".join([f"{len(self.problems)} problems:", *self.problems]))


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """The end of a message about a mistyped name; empty if none of the choices is near it."""
    by_case = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold(), by_case, n=1)
    return f"; did you mean {by_case[nearest[0]]}?" if nearest else ""


def require_positive(key: str, settings: object, *names: str) -> None:
    for name in names:
        if not getattr(settings, name) > 0:
            raise InputError(f"{key}.{name} must be positive, not {getattr(settings, name)}")
