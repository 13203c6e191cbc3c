"""Folders of generated audio, with an ``index.jsonl`` that says what each file is made of."""

from __future__ import annotations

import hashlib
import io
import json
import logging
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from asrstruct.corpora.simulation.mixing import Samples
from asrstruct.io.atomic import atomic_folder
from asrstruct.io.checksums import damaged_files, write_checksums
from asrstruct.io.locks import locked

log = logging.getLogger(__name__)

INDEX, _CHECKSUMS = "index.jsonl", ".checksums.json"
Record = dict[str, Any]

_VERSION = 1
"""Part of each folder's key. Raise it with any change to the audio that given settings yield."""
_PEAK = 0.99


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Random numbers for one purpose, so that resizing one set leaves the others as they were."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def folder_key(settings: object, inputs: Iterable[Path]) -> str:
    """A digest of JSON-like settings and of the names and contents of the input files."""
    digest = hashlib.sha256(json.dumps([_VERSION, settings], sort_keys=True).encode())
    for path in inputs:
        digest.update(path.name.encode())
        try:
            digest.update(hashlib.sha256(path.read_bytes()).digest())
        except OSError:
            digest.update(b"unreadable")
    return digest.hexdigest()[:16]


def write_audio(folder: Path, file: str, samples: Samples, rate: int) -> Record:
    """Write 16-bit audio, turned down if it would clip, and return its part of a record."""
    gain, path = _PEAK / max(float(np.abs(samples).max(initial=0)), _PEAK), folder / file
    path.parent.mkdir(exist_ok=True)
    data = io.BytesIO()  # libsndfile would report a full disk as a bare "System error"
    soundfile.write(data, np.rint(samples * (gain * 32768)).astype(np.int16), rate, format="WAV")
    path.write_bytes(data.getbuffer())
    return {"file": file, "bytes": path.stat().st_size, "gain": gain}


def _read_index(folder: Path) -> list[Record] | None:
    try:
        lines = (folder / INDEX).read_text(encoding="utf-8").splitlines()
        records = [json.loads(line) for line in lines]
        whole = all((folder / r["file"]).stat().st_size == r["bytes"] for r in records)
    except (OSError, ValueError, KeyError):
        return None
    if whole and (damaged := next(damaged_files(folder / _CHECKSUMS), None)):
        log.warning("%s: damaged, so its folder is generated again", damaged[0])
        return None
    return records if records and whole else None


def records_of(folder: Path, generate: Callable[[Path], Iterable[Record]]) -> list[Record]:
    """The folder's index. ``generate`` fills the folder only if it is missing or damaged."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with locked(Path(f"{folder}.lock")):
        if (records := _read_index(folder)) is None:
            log.info("Generating audio in %s", folder)
            with atomic_folder(folder) as partial:
                records = list(generate(partial))
                lines = "".join(json.dumps(record) + "\n" for record in records)
                (partial / INDEX).write_text(lines, encoding="utf-8")
                write_checksums(partial / _CHECKSUMS)
    return records


def condition_of(record: Mapping[str, Any]) -> str:
    """A record's type of noise and its level, to the nearest 5 dB."""
    if not record.get("noise"):
        return "clean"
    return f"{record['noise'].partition('/')[0]} {5 * round(record['snr'] / 5)} dB"
