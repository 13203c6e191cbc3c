"""``report.json``: what a run's page shows beyond its ``results.json``.

It holds the examples' audio too, so the page can be drawn again without the corpus or the cache.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict

from asrstruct.errors import InputError
from asrstruct.io.atomic import write_text
from asrstruct.io.json_file import read_json, require_version
from asrstruct.report.results_file import Results

VERSION = 1
FINDINGS, _FORMAT = "report.json", "asrstruct-report"
Timed = tuple[str, float, float]
"""A word, and its start and end in seconds."""


class _Speakers(TypedDict, total=False):
    speakers: list[int]


class Tally(_Speakers):
    """A test set's utterances in the order of their ids. ``errors`` are by system.

    The bootstrap draws the ``groups``, which are numbered across sets. ``digest`` is of the
    references. ``speakers`` are numbered likewise, and earlier releases did not write them.
    """

    digest: str
    groups: list[int]
    words: list[int]
    errors: dict[str, list[int]]


class Level(TypedDict):
    """A set's utterances at one SNR in dB, which is None for clean speech."""

    set: str
    snr: int | None
    words: int
    errors: dict[str, int]


class Confusion(TypedDict):
    """An empty side is an insertion or a deletion. ``counts`` are by system."""

    said: str
    heard: str
    counts: dict[str, int]


class Sound(TypedDict):
    """Seconds ``start`` to ``end`` of an utterance. The audio and the PNG are in base 64."""

    start: float
    end: float
    length: float
    hertz: int
    audio_type: str
    audio: str
    spectrogram: str


class Example(TypedDict):
    """``hypotheses``, ``errors`` and ``segments`` are by system. ``kind`` says why it is shown."""

    kind: str
    set: str
    id: str
    about: list[str]
    reference: list[str]
    hypotheses: dict[str, list[str]]
    errors: dict[str, int]
    segments: dict[str, list[Timed]]
    sound: Sound | None


class Block(TypedDict):
    """A block of a head's weights. ``spread`` is its prior's, where the head gives one."""

    name: str
    count: int
    rms: float
    low: float
    high: float
    spread: float | None


class Weights(TypedDict):
    """``by_word`` has a spread and a weight for each of ``words``, by the name of the row."""

    blocks: list[Block]
    words: list[str]
    vocabulary: int
    is_tied: bool
    by_word: dict[str, tuple[float, list[float]]]


class Findings(TypedDict):
    """``set_weights`` give the official average. ``losses`` are by model, network and epoch."""

    set_weights: dict[str, float] | None
    tallies: dict[str, Tally]
    levels: list[Level]
    confusions: list[Confusion]
    examples: list[Example]
    losses: dict[str, list[list[float]]]
    weights: dict[str, Weights]
    notes: list[str]


def digest_of(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def write_findings(folder: Path, findings: Findings, results: Results) -> None:
    header = {"format": _FORMAT, "version": VERSION, "results": digest_of(results)}
    content = header | {"checksum": digest_of(findings), "findings": findings}
    write_text(folder / FINDINGS, json.dumps(content, separators=(",", ":")) + "\n")


def read_findings(folder: Path, results: Results) -> Findings | None:
    """None if there are none, or if they belong to other results than these."""
    path, remedy = folder / FINDINGS, "remove it to see what the run's other files hold"
    if not path.exists():
        return None
    try:
        content: Mapping[str, Any] = read_json(path)
    except InputError as error:
        raise InputError(f"{error}; {remedy}") from None
    if content.get("format") == _FORMAT:
        require_version(path, content, VERSION)
    if content.get("checksum") != digest_of(content.get("findings")):
        raise InputError(f"{path}: is damaged, as its checksum does not match; {remedy}")
    return content["findings"] if content.get("results") == digest_of(results) else None
