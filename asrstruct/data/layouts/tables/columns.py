"""What each column of a table holds, from its name and its values. JSON's keys are columns too."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from asrstruct.data.layouts.channels import channel_count
from asrstruct.data.layouts.options import SAMPLES, ReadingOptions
from asrstruct.errors import InputError
from asrstruct.io.json_records import Record
from asrstruct.io.path_lookup import is_recording, locate

FRAMES = -1.0
"""The unit of a column such as ``start_frame``, whose length the name does not tell."""
TEXT_FILE_NAMES = re.compile(r"(text|txt|trans\w*|label|lab)(file|path|filepath|filename)|txt|lab")

# Names are compared by their letters and digits. Of several for one role, the earliest here counts.
_NAMES = {
    "audio": "audiofilepath audiopath audiofile audiofilename wavfilename wavpath wavfile path "
    "filepath filename file audio wav recording clip",
    "text": "text sentence transcript transcription normalizedtext words wrd rawtext label",
    "speaker": "speaker speakerid spkid spk clientid speakername",
    "id": "utteranceid uttid utt segmentid id",
    "channel": "channelselector channel channelid channelindex channelidx channelnumber channelno "
    "audiochannel chan chn ch side kanal canal",
    "rate": "samplerate samplingrate",
}
_RANKS = {n: (role, r) for role, names in _NAMES.items() for r, n in enumerate(names.split())}
_UNITS = {
    1.0: "s sec secs second seconds hhmmss hhmmssms hhmmssmmm mmss hms",
    0.001: "ms msec msecs millis millisecond milliseconds",
    1e-6: "us usec microseconds",
    60.0: "min mins minutes",
    SAMPLES: "sample samples smp",
    FRAMES: "frame frames",
}
_UNIT_OF = {name: unit for unit, names in _UNITS.items() for name in names.split()}
_TIME_NAME = re.compile(
    r"(?:segment|seg|utterance|utt|clip|audio|speech|wav)?"
    r"(?P<before>samples?|frames?)?(?:timestamp|time|t)??"
    r"(?:(?P<start>start|begin|beginning|beg|onset|from|xmin|tmin|anfang|beginn|debut|inicio)"
    r"|(?P<end>end|stop|to|until|finish|xmax|tmax|ende|fin)|(?P<offset>offset)"
    r"|(?P<duration>duration|dur|length|len|dauer|duree|(?:num|n)(?=samples|frames)))"
    rf"(?:timestamp|time|ts|offset)?(?:in)?(?P<unit>{'|'.join(_UNIT_OF)})?(?:index|idx)?"
)
_LIKE_A_TIME = re.compile(
    r"start|begin|onset|offset|time|span|interval|(?:^|_)(?:end|stop)|(?:end|stop)(?:$|_)"
    r"|(?:^|_)(?:t\d?|ts|from|to|in|out|pos|position|range|cue|secs?|seconds|ms)(?:$|_)"
)
_LIKE_A_CHANNEL = re.compile(r"channel|(?:^|_)(?:chan|ch|track|side)\d*(?:$|_)")
_COUNT_OF_CHANNELS = re.compile(r"(?:n|num|nb|numberof|nof)channels?|channels?count|channellayout")
_TIMES = re.compile(r"[\W_]*\d[\d\W_hmsec]*")
_CLOCK_OR_SPAN = re.compile(r"\d+:\d\d(?::\d\d)?[.,]\d+|[\[(]?\d+\.\d+ ?[-,>]+ ?\d+\.\d+[\])]?")
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?\b|\d\d?[-/.]\d\d?[-/.]\d{4}\b|1\d{9}\b")
_TIME_ROLES = ("start", "end", "offset", "duration")
_SAMPLED, _LONGEST_NAME = 200, 100


@dataclass
class Table:
    """``guesses`` are the roles of the numbered columns of a table that has no header."""

    path: Path
    names: list[str]
    records: list[Record]
    is_json: bool = False
    guesses: Mapping[str, str] = field(default_factory=dict)

    def values(self, name: str) -> list[str]:
        """Some of those in a column that are not empty."""
        filled = [r.fields[name] for r in self.records if r.fields.get(name) not in (None, "")]
        return [str(value)[:500] for value in filled[:: len(filled) // _SAMPLED + 1]]


@lru_cache(maxsize=1024)
def letters(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name[:_LONGEST_NAME].lower())))


def named_role(name: str) -> str | None:
    """What a name alone says. ``offset`` is a role of its own, since it may be either edge."""
    key = letters(name)
    if key in _RANKS:
        return _RANKS[key][0]
    if TEXT_FILE_NAMES.fullmatch(key):
        return "text"
    if found := _TIME_NAME.fullmatch(key):
        return next(role for role in _TIME_ROLES if found[role])
    return None


def named_unit(name: str) -> float | None:
    """The seconds of one unit, or ``SAMPLES`` or ``FRAMES``; None if the name gives none."""
    if found := _TIME_NAME.fullmatch(letters(name)):
        return _UNIT_OF.get(found["unit"] or found["before"])
    return _UNIT_OF.get(_snake_case(name).rpartition("_")[2]) if "_" in _snake_case(name) else None


def given_roles(names: Sequence[str], options: ReadingOptions) -> dict[str, tuple[str, str]]:
    """For the columns that the user described: how they were named, and their role."""
    given = {}
    for written, role in options.roles().items():
        for number, name in enumerate(names, 1):
            if written == str(number) or (letters(written) or written) == (letters(name) or name):
                given[name] = written, role
    return given


def is_mostly(tests: Iterable[object]) -> bool:
    results = [*map(bool, tests)]
    return 2 * sum(results) > len(results)


def assign(
    table: Table, options: ReadingOptions, notes: list[str], needs_text: bool
) -> dict[str, list[str]]:
    """The columns of each role, best first. One that may hold times or channels must have one."""
    given, roles = given_roles(table.names, options), defaultdict[str, list[str]](list)
    for name, (written, role) in given.items():
        options.applied.add(f"column {written}")
        roles[role].append(name)
    settled, unknown = {*roles}, []
    for name in sorted((name for name in table.names if name not in given), key=_rank):
        found = table.guesses.get(name) or named_role(name)
        if found in (*_TIME_ROLES, "channel") and not _may_hold(found, name, table):
            continue
        if found is None:
            unknown.append(name)
        elif found not in settled:
            roles[found].append(name)
    if table.guesses and "text" not in settled:
        roles["text"].reverse()  # LJSpeech's third column is its second with numbers written out
    _find_audio(table, roles, unknown, options)
    unclear = [*_settle_times(table, roles, settled)]
    unclear += [(name, "channel") for name in roles["channel"][1:]]
    unclear += [(n, like) for n in unknown if (like := _resembles(n, table, roles))]
    if unclear:
        raise InputError(_unclear(table, unclear, options))
    if needs_text and not roles["text"]:
        roles["text"] = _find_text(table, unknown, options, notes)
    return roles


def _rank(name: str) -> float:
    """A column of paths to transcripts comes after those of text, but before ``label``."""
    default = _RANKS["label"][1] - 0.5 if TEXT_FILE_NAMES.fullmatch(letters(name)) else 0
    return _RANKS[letters(name)][1] if letters(name) in _RANKS else default


def _snake_case(name: str) -> str:
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", "_", name[:_LONGEST_NAME]).strip("_").lower()


def _may_hold(role: str, name: str, table: Table) -> bool:
    """``from`` and ``to`` may be languages, and an empty column says nothing."""
    values = table.values(name)
    if letters(name) in ("from", "to"):
        return any(map(_TIMES.fullmatch, values))
    return bool(values) or role == "start"


def _find_audio(
    table: Table, roles: dict[str, list[str]], unknown: list[str], options: ReadingOptions
) -> None:
    def has_recordings(name: str) -> bool:
        return is_mostly(map(is_recording, table.values(name)))

    roles["audio"].sort(key=lambda name: not has_recordings(name))
    if not roles["audio"]:
        found = [*filter(has_recordings, unknown + roles["id"])] or roles["id"][:1]
        if len(found) != 1:
            which = f"several columns name recordings ({', '.join(found)[:200]})"
            raise InputError(
                f"{table.path}: {which if found else 'no column is named as audio files are'}; "
                f"pass {options.advice('columns', (found or ['NAME'])[0] + ':audio')}"
            )
        roles["audio"] = found
        for others in (unknown, roles["id"]):
            others[:] = [name for name in others if name not in found]


def _find_text(
    table: Table, unknown: list[str], options: ReadingOptions, notes: list[str]
) -> list[str]:
    if table.is_json and not unknown:
        return ["text"]  # which each entry is then said to lack
    example = options.advice("columns", f"{(unknown or ['NAME'])[0][:40]}:text")
    if len(unknown) == 1 and is_mostly(" " in value for value in table.values(unknown[0])):
        notes.append(f"{table.path}: the column '{unknown[0]}' is taken for the transcripts.")
        return unknown
    raise InputError(
        f"{table.path}: no column is named as transcripts are (text, sentence or transcript); it "
        f"has {', '.join(table.names)[:200]}. Name the right one, as in {example}"
    )


def _settle_times(
    table: Table, roles: dict[str, list[str]], settled: set[str]
) -> Iterator[tuple[str, str]]:
    """Make ``offset`` a start or an end. Yield the columns that compete for a role."""
    is_onset = any("onset" in letters(name) for name in roles["start"])
    for name in roles.pop("offset", []):
        role = "end" if is_onset or (roles["start"] and not roles["duration"]) else "start"
        if role == "end" and roles["end"] and not is_onset:
            role = "start"
        roles[role] += [name] * (role not in settled)
    for role in ("start", "end", "duration"):
        # The same time may be there in several units, and then seconds are read.
        roles[role].sort(key=lambda name: {1.0: 0, None: 1, FRAMES: 3}.get(named_unit(name), 2))
        first, *others = roles[role] or [""]
        for name in others if role != "duration" else ():
            both = [r.fields for r in table.records if first in r and name in r]
            if named_unit(name) == named_unit(first) and any(r[first] != r[name] for r in both):
                yield name, role


def _resembles(name: str, table: Table, roles: Mapping[str, list[str]]) -> str | None:
    """The role that a column of no known name may have."""
    values, words = table.values(name), _snake_case(name)
    if not values or _COUNT_OF_CHANNELS.fullmatch(letters(name)):
        return None
    if _LIKE_A_CHANNEL.search(words) and not roles["channel"]:
        is_count = words.endswith("channels") and _counts_channels(name, table, roles["audio"][0])
        return None if is_count else "channel"
    times = [v for v in values if _TIMES.fullmatch(v) and not _DATE.match(v)]
    if times and _LIKE_A_TIME.search(words):
        return "end" if re.search("end|stop|out|to$", words) else "start"
    is_timed = is_mostly(map(_CLOCK_OR_SPAN.fullmatch, values))
    return "start" if is_timed and not roles["start"] else None


def _counts_channels(name: str, table: Table, audio: str) -> bool:
    """Whether the first entries give the number of channels that their recordings have."""
    some = [r.fields for r in table.records if name in r and audio in r][:5]
    files = locate([str(fields[audio]).replace("\0", "") for fields in some], table.path.parent)
    counts = (str(channel_count(file)) for file in files)
    return all(count in ("None", str(f[name])) for count, f in zip(counts, some, strict=True))


def _unclear(table: Table, columns: Sequence[tuple[str, str]], options: ReadingOptions) -> str:
    """One message for all, since one option has to name them all."""
    first = next((r for r in table.records if r.fields.get(columns[0][0])), table.records[0])
    kinds = " or ".join(
        dict.fromkeys("channels" if r == "channel" else "times" for _, r in columns)
    )
    names, roles = [name[:40] for name, _ in columns[:12]], [role for _, role in columns[:12]]
    if roles.count("start") == 2:
        roles[len(roles) - 1 - roles[::-1].index("start")] = "end"
    using = ",".join(f"{name}:{role}" for name, role in zip(names, roles, strict=True))
    return (
        f"{first.origin}: what looks like {kinds} in {', '.join(map(repr, names))} is not "
        f"understood; say what it is, as in {options.advice('columns', using)}, or pass "
        f"{options.advice('columns', ','.join(f'{name}:ignore' for name in names))}"
    )
