"""Writing stretches of recordings as a Kaldi folder and as Lhotse's manifests."""

from __future__ import annotations

import gzip
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from shlex import quote
from typing import Any, NamedTuple

from asrstruct.audio.reader import AudioSource
from asrstruct.data.manifest import Utterance

KALDI_FILES = ("wav.scp", "segments", "text", "utt2spk", "spk2utt", "reco2dur")
LHOTSE_FILES = ("recordings.jsonl.gz", "supervisions.jsonl.gz")


class RecordingFacts(NamedTuple):
    id: str
    rate: int
    seconds: float
    channels: int


Recordings = Mapping[AudioSource, RecordingFacts]
"""By the ``file_of`` their utterances."""


def file_of(audio: AudioSource) -> AudioSource:
    return replace(audio, start=0.0, end=None, channel=None)


def _key(utterance: Utterance) -> str:
    """Kaldi wants ids that sort as their speakers do, so each starts with its speaker's."""
    prefix = f"{utterance.speaker}-"
    return utterance.id if utterance.id.startswith(prefix) else prefix + utterance.id


def _command(audio: AudioSource) -> str:
    return f"cd {quote(audio.cwd)} && {audio.path}" if audio.cwd else audio.path


def write_kaldi_folder(
    folder: Path, utterances: Sequence[Utterance], recordings: Recordings
) -> None:
    """The utterances must have their ends. A channel is the fifth field of ``segments``."""
    tables: dict[str, dict[str, str]] = {name: {} for name in KALDI_FILES}
    by_speaker = defaultdict(list)
    for utterance in utterances:
        key, audio, facts = _key(utterance), utterance.audio, recordings[file_of(utterance.audio)]
        channel = "" if audio.channel is None else f" {audio.channel}"
        tables["wav.scp"][facts.id] = f"{_command(audio)} |" if audio.pipe else audio.path
        tables["reco2dur"][facts.id] = f"{facts.seconds:.3f}"
        tables["segments"][key] = f"{facts.id} {audio.start:.3f} {audio.end:.3f}{channel}"
        tables["text"][key], tables["utt2spk"][key] = " ".join(utterance.words), utterance.speaker
        by_speaker[utterance.speaker].append(key)
    tables["spk2utt"] = {speaker: " ".join(sorted(keys)) for speaker, keys in by_speaker.items()}
    for name, table in tables.items():
        text = "".join(f"{key} {value}\n" for key, value in sorted(table.items()))
        (folder / name).write_bytes(text.encode("utf-8", "surrogateescape"))


def _write_lines(path: Path, records: Iterable[Mapping[str, Any]]) -> None:
    lines = "".join(json.dumps(record) + "\n" for record in records)
    path.write_bytes(gzip.compress(lines.encode(), mtime=0))


def _recording(audio: AudioSource, facts: RecordingFacts) -> dict[str, Any]:
    kind, source = ("command", _command(audio)) if audio.pipe else ("file", audio.path)
    channels = [*range(facts.channels)]
    return {
        "id": facts.id,
        "sources": [{"type": kind, "channels": channels, "source": source}],
        "sampling_rate": facts.rate,
        "num_samples": round(facts.seconds * facts.rate),
        "duration": facts.seconds,
        "channel_ids": channels,
    }


def _supervision(utterance: Utterance, facts: RecordingFacts) -> dict[str, Any]:
    audio, mixed = utterance.audio, [*range(facts.channels)] if facts.channels > 1 else 0
    return {
        "id": _key(utterance),
        "recording_id": facts.id,
        "start": audio.start,
        "duration": round((audio.end or facts.seconds) - audio.start, 3),
        "channel": mixed if audio.channel is None else audio.channel,
        "text": " ".join(utterance.words),
        "speaker": utterance.speaker,
    }


def write_lhotse_manifests(
    folder: Path, utterances: Sequence[Utterance], recordings: Recordings
) -> None:
    used = dict.fromkeys(file_of(u.audio) for u in utterances)
    supervisions = (_supervision(u, recordings[file_of(u.audio)]) for u in utterances)
    _write_lines(folder / LHOTSE_FILES[0], (_recording(audio, recordings[audio]) for audio in used))
    _write_lines(folder / LHOTSE_FILES[1], supervisions)
