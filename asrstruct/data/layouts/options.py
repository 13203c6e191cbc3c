"""What a user can say about how a data set is read, as keys of ``corpus`` or as flags."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadingOptions:
    """Messages advise flags if the options were given ``as_flags``, and keys otherwise."""

    allow_pipes: bool = False
    as_flags: bool = False

    def advice(self, name: str, value: str = "") -> str:
        """What to add to the command to set an option. One without a value is switched on."""
        if self.as_flags:
            return f"--{name.replace('_', '-')} {value}".rstrip()
        return f"corpus.{name}={value or 'true'}"
