"""What a user can say about how a data set is read, as keys of ``corpus`` or as flags."""

from __future__ import annotations

import math
import shlex
from dataclasses import dataclass, field
from pathlib import Path

from asrstruct.errors import InputError, did_you_mean
from asrstruct.io.find_files import user_path

ROLES = ("audio", "text", "speaker", "id", "start", "end", "duration", "channel", "ignore")
SAMPLES = 0.0
"""The unit whose length depends on the recording. Other units are given in seconds."""
_TIME_UNITS = {"seconds": 1.0, "s": 1.0, "milliseconds": 0.001, "ms": 0.001, "samples": SAMPLES}


@dataclass(frozen=True)
class ReadingOptions:
    """The fields up to ``tier`` are as the user wrote them. Bad ones raise ``InputError``.

    Messages advise flags if the options were given ``as_flags``, and keys otherwise. ``split`` is
    ``train``, ``dev`` or ``test``, and picks that part of a folder that has several. Readers add
    each option that they apply to ``applied``, so that none is ignored in silence.
    """

    allow_pipes: bool = False
    audio_root: str | Path | None = None
    columns: str | None = None
    time_unit: str | float | None = None
    first_channel: int | None = None
    tier: str | None = None
    as_flags: bool = False
    split: str | None = None
    applied: set[str] = field(default_factory=set, compare=False)

    def __post_init__(self) -> None:
        if self.first_channel not in (None, 0, 1):
            raise InputError(f"{self._name('first_channel')} is 0 or 1, not {self.first_channel}")
        self.roles()
        self.unit()

    def advice(self, name: str, value: str = "") -> str:
        """What to add to the command to set an option. One without a value is switched on."""
        if name == "columns" and self.columns:
            value = f"{self.columns},{value}"
        if self.as_flags:
            return f"{self._name(name)} {value and shlex.quote(value)}".rstrip()
        return f"{self._name(name)}={shlex.quote(value or 'true')}"

    def roles(self) -> dict[str, str]:
        """The role that the user gave each column, by its name or its number."""
        roles = {}
        for pair in self.columns.split(",") if self.columns else ():
            name, _, role = (part.strip() for part in pair.rpartition(":"))
            if not name or role not in ROLES:
                raise InputError(
                    f"{self._name('columns')}: expected COLUMN:ROLE, not '{pair}'; the roles are "
                    f"{', '.join(ROLES)}{did_you_mean(role, ROLES) if name else ''}"
                )
            roles[name] = role
        return roles

    def unit(self) -> float | None:
        """The unit of times whose columns name none."""
        if self.time_unit is None or self.time_unit in _TIME_UNITS:
            return _TIME_UNITS.get(str(self.time_unit))
        try:
            if 0 < float(self.time_unit) < math.inf:
                return float(self.time_unit)
        except ValueError:
            pass
        raise InputError(
            f"{self._name('time_unit')} is seconds, milliseconds, samples, or the seconds of one "
            f"unit, such as 0.01; not '{self.time_unit}'"
        )

    def root(self) -> Path | None:
        """The folder that relative paths start from, if the user named one."""
        if self.audio_root is None:
            return None
        self.applied.add("audio_root")
        return user_path(self.audio_root)

    def tiers(self) -> list[str]:
        return [name.strip() for name in self.tier.split(",")] if self.tier else []

    def idle(self) -> list[str]:
        """A note on each option that was set, and that nothing read so far had a use for."""
        wanted = {f"column {name}": ("columns", f"a column '{name}'") for name in self.roles()}
        wanted |= {f"tier {name}": ("tier", f"a TextGrid tier '{name}'") for name in self.tiers()}
        needs = {
            "audio_root": "a table, a NeMo manifest or a wav.scp",
            "time_unit": "a column of times without a unit",
            "first_channel": "a column of channels",
        }
        wanted |= {key: (key, need) for key, need in needs.items() if vars(self)[key] is not None}
        return [
            f"{self._name(name)} has no effect without {need}, and the data has none."
            for key, (name, need) in wanted.items()
            if key not in self.applied
        ]

    def _name(self, name: str) -> str:
        return f"--{name.replace('_', '-')}" if self.as_flags else f"corpus.{name}"
