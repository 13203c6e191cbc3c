"""The start and the end of each entry of a table, in seconds, from whatever unit it has."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

from asrstruct.audio.reader import probe
from asrstruct.data.layouts.options import SAMPLES, ReadingOptions
from asrstruct.data.layouts.tables.columns import FRAMES, Table, letters, named_unit
from asrstruct.errors import InputError
from asrstruct.io.json_records import Record

_TIME = re.compile(
    r"(?:0 days )?(?:(?:(\d{1,6}):)?(\d{1,6}):)?([-+]?(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d+)?)"
    r" ?(s|sec|ms)?"
)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[,'\s]\d{3})+")
_UNIT_NAMES = {1.0: "seconds", 0.001: "milliseconds", SAMPLES: "samples"}
# A duration is rounded, and without a start it is often only a rough length of the file.
_ROUNDING, _ROUNDING_OF_WHOLE = 0.01, 1.0
_PROBED, _OVERSHOOT = 12, 0.5
_SHORTEST_SECONDS, _MOST_LETTERS_A_SECOND = 0.1, 35


class Time(NamedTuple):
    """``unit`` is None until it is known for a bare number."""

    number: float
    unit: float | None


class Timed(NamedTuple):
    """An entry, its recording, the number of letters in its text, and its times by role."""

    record: Record
    audio: str
    letters: int
    times: dict[str, Time]


class Span(NamedTuple):
    start: float = 0.0
    end: float | None = None
    rounding: float = 0.0


class Times:
    """Reads the times of one table. Only where whole numbers name no unit is audio opened."""

    def __init__(
        self, table: Table, roles: Mapping[str, list[str]], options: ReadingOptions
    ) -> None:
        self._table, self._options, self._unit = table, options, 1.0
        self._columns = {r: roles[r] for r in ("start", "end", "duration") if roles[r]}
        self._rates, self._probe = roles["rate"], cache(_probed)
        self._units = {name: named_unit(name) for own in self._columns.values() for name in own}
        # NeMo reads only as much as a duration says. Elsewhere, one alone is the file's length.
        is_nemo = table.is_json and "duration" in roles["duration"]
        self._is_whole = [*self._columns] == ["duration"] and not is_nemo

    def of(self, record: Record) -> dict[str, Time]:
        times = {}
        for role, names in self._columns.items():
            if name := next((n for n in names if record.fields.get(n) not in (None, "")), None):
                try:
                    times[role] = self._time(record, name, role)
                except InputError:
                    if role != "duration" or not (self._is_whole or len(times) == 2):
                        raise
        return times

    def _time(self, record: Record, name: str, role: str) -> Time:
        if type(value := record.fields[name]) not in (str, int, float):
            record.seconds(name)
        text, unit = str(value).strip().lower(), self._units[name]
        if unit is None or unit == FRAMES:
            unit = unit if self._options.time_unit is None else self._options.unit()
            self._options.applied.add("time_unit")
        if unit == FRAMES:
            raise InputError(
                f"{self._table.path}: the column '{name}' does not say how long a frame is; pass "
                f"{self._options.advice('time_unit', 'samples')}, or its seconds, such as 0.01"
            )
        is_decimal = unit in (None, 1.0, 60.0) and re.fullmatch(r"\d+,\d+", text)
        if _GROUPED.fullmatch(text) and not is_decimal:
            text = re.sub(r"\D", "", text)
        if len(text) > 40 or not (time := _TIME.fullmatch(text)):
            raise InputError(
                f"{record.origin}: the {role} must be in seconds, such as 1.25 or 0:01.25, not "
                f"'{str(value)[:40]}'"
            )
        hours, minutes, rest = (float((x or "0").replace(",", ".")) for x in time.group(1, 2, 3))
        if time[2] or time[4]:
            unit = 0.001 if time[4] == "ms" else 1.0
        return Time(3600 * hours + 60 * minutes + rest, unit)

    def settle_unit(self, entries: Sequence[Timed], notes: list[str]) -> None:
        """Bare numbers are seconds, unless they are whole and fit only in another unit."""
        if self._is_whole:
            self._check_lengths(entries, notes)
            return
        unstarted = [e for e in entries if [*e.times] == ["end"] and "start" in self._columns]
        notes += [
            f"{entry.record.origin}: has an end but no start, so it starts at 0; such rows: "
            f"{len(unstarted)}."
            for entry in unstarted[:1]
        ]
        used = [(entry, time) for entry in entries for time in _used(entry.times).values()]
        bare = [(time.number, entry) for entry, time in used if time.unit is None]
        if not bare or any(number % 1 for number, _ in bare):
            return
        latest = max(bare, key=lambda pair: pair[0])[1]
        sample = self._sample([latest, *(entry for _, entry in bare[:: len(bare) // 200 + 1])])
        if all(self._fits(entry, 1.0) for entry in sample):
            return
        units = [u for u in (0.001, SAMPLES) if all(self._fits(entry, u) for entry in sample)]
        units = [unit for unit in units if self._has_room_for_text(sample, unit)]
        if len(units) > 1:
            names = {letters(name) for name in self._table.names}
            is_speechbrain = {"id", "wav", "start", "stop"} <= names
            agreeing = [u for u in units if all(self._agrees(entry, u) for entry in sample)]
            units = agreeing or [SAMPLES] * is_speechbrain or units
        advice = [self._options.advice("time_unit", _UNIT_NAMES[unit]) for unit in units]
        if len(units) > 1:
            raise InputError(
                f"{latest.record.origin}: as seconds, the times run past the recording's end, "
                f"and they fit as both milliseconds and samples; pass {' or '.join(advice)}"
            )
        if units:
            self._unit = units[0]
            notes.append(
                f"{self._table.path}: the times are read as {_UNIT_NAMES[self._unit]}, which alone "
                f"fit the recordings; {self._options.advice('time_unit', 'UNIT')} sets the unit."
            )

    def checked_span(self, entry: Timed) -> Span:
        """A span that no word fits into is a sign of a wrong unit, or of points in thousands."""
        start, end, _ = span = self._span(entry)
        if entry.letters and end is not None and 0 < end - start < _ROUNDING:
            raise InputError(
                f"{entry.record.origin}: from {start:g} to {end:g} s is too short for its words; "
                "write times without separators of thousands, or pass "
                f"{self._options.advice('time_unit', 'UNIT')}"
            )
        return span

    def _span(self, entry: Timed, unit: float | None = None) -> Span:
        if self._is_whole:
            return Span()
        unit, times = self._unit if unit is None else unit, _used(entry.times)
        start, end, duration = (
            self._seconds(entry, times[role], unit) if role in times else None
            for role in ("start", "end", "duration")
        )
        if "end" in times:
            in_samples = (unit if times["end"].unit is None else times["end"].unit) == SAMPLES
            if times["end"].number == -1 or (in_samples and end == start):  # as in SpeechBrain
                return Span(start or 0.0)
        if end is not None:
            return Span(round(end - duration, 7) if duration else start or 0.0, end)
        if not duration:
            return Span(start or 0.0)
        rounding = _ROUNDING_OF_WHOLE if start is None else _ROUNDING
        return Span(start or 0.0, round((start or 0.0) + duration, 7), rounding)

    def _seconds(self, entry: Timed, time: Time, default: float) -> float:
        unit = default if time.unit is None else time.unit
        if unit != SAMPLES:
            return round(time.number * unit, 9)
        # The audio may have been resampled since, so a rate in the table comes first.
        stated = next((str(entry.record.fields[n]) for n in self._rates if n in entry.record), "")
        if re.fullmatch(r"[1-9]\d{3,5}(\.0+)?", stated):
            return time.number / float(stated)
        if isinstance(found := self._probe(entry.audio), str):
            raise InputError(f"{entry.record.origin}: {found}")
        return time.number / found[0]

    def _length(self, entry: Timed) -> float:
        found = self._probe(entry.audio)
        return math.nan if isinstance(found, str) else found[1]

    def _sample(self, entries: Sequence[Timed]) -> list[Timed]:
        """Those of a few recordings that can be read."""
        files = [*dict.fromkeys(entry.audio for entry in entries)]
        chosen = {*files[:: len(files) // _PROBED + 1]}
        return [e for e in entries if e.audio in chosen and not math.isnan(self._length(e))]

    def _fits(self, entry: Timed, unit: float) -> bool:
        start, end, rounding = self._span(entry, unit)
        length = self._length(entry)
        return start <= length and (end or 0) <= length + max(_OVERSHOOT, rounding)

    def _duration(self, entry: Timed, unit: float) -> float:
        start, end, _ = self._span(entry, unit)
        return (self._length(entry) if end is None else end) - start

    def _has_room_for_text(self, entries: Sequence[Timed], unit: float) -> bool:
        needed = (max(_SHORTEST_SECONDS, e.letters / _MOST_LETTERS_A_SECOND) for e in entries)
        return sum(self._duration(entry, unit) for entry in entries) >= sum(needed)

    def _agrees(self, entry: Timed, unit: float) -> bool:
        """Whether the span is the whole recording, or as long as a further column says."""
        lengths = [self._length(entry)]
        if len(entry.times) == 3:
            lengths.append(self._seconds(entry, entry.times["duration"], 1.0))
        return any(abs(self._duration(entry, unit) - length) < 0.05 for length in lengths)

    def _check_lengths(self, entries: Sequence[Timed], notes: list[str]) -> None:
        for entry in self._sample([entry for entry in entries if entry.times]):
            time, length = entry.times["duration"], self._length(entry)
            stated = (self._seconds(entry, time, unit) for unit in _UNIT_NAMES)
            if all(abs(seconds - length) > _ROUNDING_OF_WHOLE for seconds in stated):
                notes.append(
                    f"{entry.record.origin}: the duration is not that of the recording, "
                    f"{length:.2f} s. Without a column of starts, recordings are read whole."
                )
                return


def _used(times: dict[str, Time]) -> dict[str, Time]:
    """Beside a start and an end, a duration may be the recording's, and in another unit."""
    return {r: t for r, t in times.items() if r != "duration"} if len(times) == 3 else times


def _probed(path: str) -> tuple[int, float] | str:
    """The rate and the seconds, or what is wrong."""
    try:
        return probe(path)
    except InputError as error:
        return str(error)
