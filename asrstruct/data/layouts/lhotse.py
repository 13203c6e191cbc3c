"""Lhotse's manifests: recordings with their supervisions, or cuts that hold both."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from asrstruct.data.layouts.listing import Listing, Recording, Row
from asrstruct.errors import InputError
from asrstruct.io.json_records import Record, read_records

_HARMLESS_TRANSFORMS = ("Resample", "Volume", "LoudnessNormalization")
_ROUNDING = 0.01
_NOTES = {
    "unused": "recordings or cuts have no supervision, and are left out",
    "channels": "supervisions span several files or only some channels, of which the first is read",
}


def lhotse_kind(record: Record) -> str | None:
    """``recordings``, ``supervisions`` or ``cuts``; None for any other object."""
    if "sources" in record:
        return "recordings"
    if "supervisions" in record or "tracks" in record or record.fields.get("type") == "PaddingCut":
        return "cuts"
    return "supervisions" if "recording_id" in record and "num_features" not in record else None


def read_lhotse_manifests(
    paths: Sequence[Path], problems: list[str], needs_text: bool = True
) -> Listing:
    """Each supervision is an utterance. Recordings come before their supervisions in ``paths``.

    Without ``needs_text``, a recording or a cut that has no supervision is an utterance too.
    """
    reader = _Reader(needs_text)
    for path in paths:
        for record in read_records(path, problems):
            try:
                reader.add(record)
            except InputError as error:
                problems += error.problems
    for key, recording in reader.unused.items():
        try:
            reader.add_unsupervised(key, recording)
        except InputError as error:
            problems += error.problems
    notes = [
        f"{origins[0]}: {len(origins)} {_NOTES[kind]}."
        for kind, origins in reader.remarks.items()
        if origins
    ]
    return Listing.of(Row.located([*reader.rows.values()], paths[0].parent), problems, notes=notes)


class _Reader:
    def __init__(self, needs_text: bool) -> None:
        self._needs_text = needs_text
        self.rows: dict[object, Row] = {}
        self.unused: dict[str, Record] = {}
        self.remarks: dict[str, list[str]] = defaultdict(list)
        self._recordings: dict[str, Record] = {}

    def add(self, record: Record) -> None:
        kind = lhotse_kind(record)
        if kind == "recordings":
            if (key := record.text("id")) in self._recordings:
                first = self._recordings[key].origin
                raise InputError(f"{record.origin}: duplicate id '{key}', first at {first}")
            self._recordings[key] = self.unused[key] = record
        elif kind == "supervisions":
            if (key := record.text("recording_id")) not in self._recordings:
                raise InputError(f"{record.origin}: recording '{key}' is not among the recordings")
            self.unused.pop(key, None)
            row = self._row(record, self._recordings[key], record.integers("channel", 0), 0.0)
            self.rows[len(self.rows)] = row
        elif kind == "cuts":
            for row in self._of_cut(record):
                # A supervision that crosses the edge of a cut is listed in the next one too.
                self.rows.setdefault((row.id, row.recording.id, round(row.start, 3)), row)
        else:
            raise InputError(f"{record.origin}: expected a recording, a supervision or a cut")

    def add_unsupervised(self, key: str, recording: Record) -> None:
        if self._needs_text:
            self.remarks["unused"].append(recording.origin)
            return
        channels = [
            c for source in recording.records("sources") for c in source.integers("channels")
        ]
        audio = self._audio(recording, channels or [0], recording.origin)
        self.rows[len(self.rows)] = Row(audio, (), recording.origin, key)

    def _of_cut(self, cut: Record) -> Iterator[Row]:
        if "tracks" in cut:
            parts = [(track, track.record("cut")) for track in cut.records("tracks")]
            unpadded = [
                part
                for track, part in parts
                if "PaddingCut" not in (track.text("type", ""), part.text("type", ""))
            ]
            if len(unpadded) > 1:
                raise InputError(
                    f"{cut.origin}: a mix of several cuts exists only inside Lhotse; "
                    "write its audio with save_audios"
                )
            yield from (row for part in unpadded for row in self._of_cut(part))
        elif not (supervisions := cut.records("supervisions")) and self._needs_text:
            self.remarks["unused"].append(cut.origin)
        elif "recording" not in cut:
            raise InputError(f"{cut.origin}: the cut has no recording; its features are not read")
        else:
            recording, held = cut.record("recording"), cut.integers("channel", 0)
            if not supervisions:
                yield self._row(cut, recording, held, 0.0)
            for sup in supervisions:
                named = sup.integers("channel") if "channel" in sup else held
                channels = named if {*named} <= {*held} else held
                yield self._row(sup, recording, channels, cut.seconds("start", 0.0))

    def _row(self, sup: Record, recording: Record, channels: list[int], offset: float) -> Row:
        start = round(offset + sup.seconds("start"), 7)
        audio = self._audio(recording, channels, sup.origin)
        words = sup.text("text").split() if self._needs_text else []
        key, speaker = sup.text("id"), sup.text("speaker", "")
        end = round(start + sup.seconds("duration"), 7)
        return Row(audio, words, sup.origin, key, speaker, start, end, _ROUNDING)

    def _audio(self, recording: Record, channels: list[int], origin: str) -> Recording:
        key = recording.text("id")
        for transform in recording.records("transforms"):
            if (name := transform.text("name")) not in _HARMLESS_TRANSFORMS:
                raise InputError(
                    f"{recording.origin}: '{key}' has the transform {name}, which only Lhotse can "
                    "apply; leave such copies out, or write their audio with save_audios"
                )
        sources = [s for s in recording.records("sources") if channels[0] in s.integers("channels")]
        if not sources:
            raise InputError(f"{origin}: recording '{key}' has no channel {channels[0]}")
        kind, held = sources[0].text("type"), sources[0].integers("channels")
        if kind not in ("file", "command"):
            raise InputError(
                f"{recording.origin}: '{key}' has a source of type '{kind}'; "
                "only 'file' and 'command' are read"
            )
        audio = Recording(key, sources[0].text("source"), False, recording.origin)
        if kind == "command":
            audio = replace(audio, pipe=True, cwd=str(Path.cwd()))
        if len(channels) > 1 and {*channels} != {*held}:
            self.remarks["channels"].append(origin)
        if len(held) > 1 and not {*held} <= {*channels}:
            return replace(audio, id=f"{key}-{channels[0]}", channel=held.index(channels[0]))
        is_only = len(recording.records("sources")) == 1
        return audio if is_only else replace(audio, id=f"{key}-{held[0]}")
