"""How a check says that something is wrong."""

from __future__ import annotations

_LONGEST_CAUSE = 400


class Failure(Exception):
    """A long run should not be started. The message says why, and what to do."""


class Caution(Exception):
    """A run will work, but its user should know this."""


def cause_of(error: Exception) -> str:
    """One line, which keeps both ends of a compiler's long message."""
    text = " ".join(str(error).split())
    if isinstance(error, Failure):
        return text
    if len(text) > _LONGEST_CAUSE:
        text = f"{text[: _LONGEST_CAUSE // 2]} ... {text[-_LONGEST_CAUSE // 2 :]}"
    return f"{type(error).__name__}: {text}"
