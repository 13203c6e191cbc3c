"""Sets of digit strings in noise, designed like AURORA 2's, and kept on disk.

A folder of sets holds a subfolder of WAV files for each set, and ``index.jsonl``, whose lines
say what each utterance is made of: its takes, noise clip, SNR and channel.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from asrstruct.audio.reader import AudioSource
from asrstruct.corpora.corpus import Corpus
from asrstruct.corpora.simulation.digit_strings import DigitString, Take, build_strings, deal
from asrstruct.corpora.simulation.generated import (
    INDEX,
    condition_of,
    random_stream,
    records_of,
    write_audio,
)
from asrstruct.corpora.simulation.mixing import SAMPLE_RATE, NoiseClip, add_noise
from asrstruct.data.manifest import Utterance
from asrstruct.data.validation import check_count

COLUMN_WEIGHTS = {"clean": 0.0, "A": 0.4, "B": 0.4, "C": 0.2}
TEST_CHANNEL = "telephone"
DEV_CHANNEL = "muffled"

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


def conditions(noises: Noises, snrs: Iterable[int], channel: str | None = None) -> list[Condition]:
    """Every type of noise at every SNR."""
    return [Condition(clips, snr, channel) for snr in snrs for clips in noises.values()]


def load_or_generate(folder: Path, design: Callable[[], Design], notes: list[str]) -> Corpus:
    """The corpus in ``folder``. ``design`` is called only if that is missing or incomplete."""
    folder = folder.absolute()
    return _corpus(folder, records_of(folder, lambda path: _generate(design(), path)), notes)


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
        yield {
            "set": name,
            "string": string.id,
            **write_audio(folder, f"{name}/{name}-{string.id}.wav", samples, SAMPLE_RATE),
            "words": [take.word for take in string.takes],
            "takes": [take.name for take in string.takes],
            "speaker": string.takes[0].speaker,
            "group": string.takes[0].group,
            **mixture,
        }


def _corpus(folder: Path, records: Sequence[dict[str, Any]], notes: list[str]) -> Corpus:
    sets = defaultdict(list)
    for number, record in enumerate(records, 1):
        name, string, origin = record["set"], record["string"], f"{folder / INDEX}:{number}"
        utterance = Utterance(
            id=f"{name}-{string}",
            audio=AudioSource(str(folder / record["file"])),
            words=tuple(record["words"]),
            speaker=record["speaker"],
            group=record["group"] if name in ("clean_train", "train") else string,
            origin=origin,
            audio_origin=origin,
            clean=f"clean_train-{string}" if name == "train" else None,
            condition=condition_of(record),
        )
        sets[name].append(utterance)
    clean_train, train, dev = sets.pop("clean_train"), sets.pop("train"), sets.pop("dev")
    columns = defaultdict(list)
    for name in sets:
        columns[name.split("_")[0]].append(name)
    weights = {n: COLUMN_WEIGHTS[c] / len(names) for c, names in columns.items() for n in names}
    test = dict(sets)
    return Corpus(train, dev, test, weights, dict(columns), SAMPLE_RATE, clean_train, notes=notes)
