"""Sets of digit strings in noise, designed like AURORA 2's, and kept on disk.

A folder of sets holds a subfolder of WAV files for each set, and ``index.jsonl``, whose lines
say what each utterance is made of: its takes, noise clip, SNR and channel.
"""

from __future__ import annotations

import hashlib
import json
import logging
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from filelock import FileLock

from asrstruct.corpora.digit_strings import DigitString, Take, build_strings, deal
from asrstruct.corpora.mixing import SAMPLE_RATE, NoiseClip, Samples, add_noise
from asrstruct.data.manifest import Corpus, Utterance
from asrstruct.data.validation import check_count
from asrstruct.formats.atomic import atomic_folder
from asrstruct.formats.audio import AudioSource

log = logging.getLogger(__name__)

COLUMN_WEIGHTS = {"clean": 0.0, "A": 0.4, "B": 0.4, "C": 0.2}
TEST_CHANNEL = "telephone"
DEV_CHANNEL = "muffled"
INDEX = "index.jsonl"

_VERSION = 1
"""Part of each folder's key. Raise it with any change to the audio that given settings yield."""
_PEAK = 0.99

Noises = Mapping[str, Sequence[NoiseClip]]
"""The clips of each type of noise."""


@dataclass(frozen=True)
class Condition:
    """A type of noise, at an SNR in decibels, through a channel. With no clips, clean speech."""

    clips: Sequence[NoiseClip] = ()
    snr: int = 0
    channel: str | None = None


@dataclass(frozen=True)
class Design:
    """What the sets are made from. ``takes`` and ``strings`` are by split: train, dev and test.

    Each test set holds the same strings, shared out evenly among its conditions. Its name starts
    with its column: ``clean``, ``A_``, ``B_`` or ``C_``.
    """

    takes: Mapping[str, Sequence[Take]]
    strings: Mapping[str, int]
    train_noises: Noises
    train_snrs: Sequence[int]
    dev_seen_noises: Noises
    dev_unseen_noises: Noises
    dev_snrs: Sequence[int]
    test_sets: Mapping[str, Sequence[Condition]]
    seed: int


def setting_problems(strings: Mapping[str, int], seed: int) -> list[str]:
    """What is wrong with the numbers of strings, by split, and with the seed."""
    problems: list[str] = []
    for split, count in strings.items():
        check_count(f"{split}_strings", count, 1, problems)
    check_count("seed", seed, 0, problems)
    return problems


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Random numbers for one purpose, so that resizing one set leaves the others as they were."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def conditions(noises: Noises, snrs: Iterable[int], channel: str | None = None) -> list[Condition]:
    """Every type of noise at every SNR."""
    return [Condition(clips, snr, channel) for snr in snrs for clips in noises.values()]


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


def load_or_generate(folder: Path, design: Callable[[], Design], notes: list[str]) -> Corpus:
    """The corpus in ``folder``. ``design`` is called only if that is missing or incomplete."""
    folder = folder.absolute()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        records = _read_index(folder)
        if records is None:
            plan = design()
            log.info("Generating digit strings in %s", folder)
            with atomic_folder(folder) as partial:
                records = list(_generate(plan, partial))
                lines = "".join(json.dumps(record) + "\n" for record in records)
                (partial / INDEX).write_text(lines, encoding="utf-8")
    return _corpus(folder, records, notes)


def _read_index(folder: Path) -> list[dict[str, Any]] | None:
    try:
        lines = (folder / INDEX).read_text(encoding="utf-8").splitlines()
        records = [json.loads(line) for line in lines]
        whole = all((folder / r["file"]).stat().st_size == r["bytes"] for r in records)
    except (OSError, ValueError, KeyError):
        return None
    return records if records and whole else None


def _dev_conditions(design: Design) -> list[Condition]:
    """Half seen and half unseen types of noise, a fifth of each through another channel."""
    seen, unseen = design.dev_seen_noises, design.dev_unseen_noises
    return [
        condition
        for noises, repeats in ((seen, len(unseen)), (unseen, len(seen)))
        for channel in (None, None, None, None, DEV_CHANNEL)
        for condition in conditions(noises, design.dev_snrs, channel) * max(1, repeats)
    ]


def _generate(design: Design, folder: Path) -> Iterator[dict[str, Any]]:
    multi_condition = conditions(design.train_noises, design.train_snrs)
    multi_condition += [Condition()] * len(design.train_noises)
    splits: dict[str, Mapping[str, Sequence[Condition]]] = {
        "train": {"clean_train": [Condition()], "train": multi_condition},
        "dev": {"dev": _dev_conditions(design)},
        "test": design.test_sets,
    }
    for split, sets in splits.items():
        rng = random_stream(design.seed, f"{split} strings")
        strings = build_strings(design.takes[split], design.strings[split], rng)
        for name, choices in sets.items():
            (folder / name).mkdir()
            rng = random_stream(design.seed, f"{name} noise")
            yield from _generate_set(folder, name, strings, choices, rng)


def _generate_set(
    folder: Path,
    name: str,
    strings: Sequence[DigitString],
    choices: Sequence[Condition],
    rng: np.random.Generator,
) -> Iterator[dict[str, Any]]:
    clips = {id(choice.clips): deal(choice.clips, rng) for choice in choices if choice.clips}
    for string, condition in zip(strings, deal(choices, rng), strict=False):
        samples, mixture = string.samples, {}
        if condition.clips:
            clip = next(clips[id(condition.clips)])
            noise = clip.excerpt(len(samples), rng)
            samples = add_noise(samples, noise, condition.snr, condition.channel)
            mixture = {"noise": clip.name, "snr": condition.snr, "channel": condition.channel}
        file = f"{name}/{name}-{string.id}.wav"
        gain = _write_wav(folder / file, samples)
        yield {
            "set": name,
            "string": string.id,
            "file": file,
            "bytes": (folder / file).stat().st_size,
            "words": [take.word for take in string.takes],
            "takes": [take.name for take in string.takes],
            "speaker": string.takes[0].speaker,
            "group": string.takes[0].group,
            "gain": gain,
            **mixture,
        }


def _write_wav(path: Path, samples: Samples) -> float:
    """Write 16-bit audio, turned down if it would clip, and return the gain."""
    gain = min(1.0, _PEAK / float(np.abs(samples).max()))
    soundfile.write(path, np.rint(samples * (gain * 32768)).astype(np.int16), SAMPLE_RATE)
    return gain


def _corpus(folder: Path, records: Sequence[dict[str, Any]], notes: list[str]) -> Corpus:
    sets = defaultdict(list)
    for number, record in enumerate(records, 1):
        name, string, origin = record["set"], record["string"], f"{folder / INDEX}:{number}"
        sets[name].append(
            Utterance(
                id=f"{name}-{string}",
                audio=AudioSource(str(folder / record["file"])),
                words=tuple(record["words"]),
                speaker=record["speaker"],
                group=record["group"] if name in ("clean_train", "train") else string,
                origin=origin,
                audio_origin=origin,
                clean=f"clean_train-{string}" if name == "train" else None,
            )
        )
    clean_train, train, dev = sets.pop("clean_train"), sets.pop("train"), sets.pop("dev")
    columns = defaultdict(list)
    for name in sets:
        columns[name.split("_")[0]].append(name)
    return Corpus(
        train=train,
        dev=dev,
        test=dict(sets),
        weights={
            name: COLUMN_WEIGHTS[column] / len(names)
            for column, names in columns.items()
            for name in names
        },
        columns=dict(columns),
        sample_rate=SAMPLE_RATE,
        clean_train=clean_train,
        notes=notes,
    )
