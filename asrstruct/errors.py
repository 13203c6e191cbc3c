"""The error that bad input raises. The command line prints it without a traceback."""

from __future__ import annotations

from collections.abc import Sequence


class InputError(ValueError):
    """Something that the user supplied is wrong. Each problem reads ``file:line: cause``."""

    def __init__(self, problems: str | Sequence[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        if len(self.problems) == 1:
            super().__init__(self.problems[0])
        else:
            super().__init__("\n  ".join([f"{len(self.problems)} problems:", *self.problems]))
