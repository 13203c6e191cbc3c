"""Any speech in real noise (ESC-10) and through simulated microphones, arranged like AURORA 4.

The test sets are A (clean), B (six noises), C (another microphone) and D (both). Training has the
same kinds of noise, from other recordings and at higher SNRs. Each speaker has a microphone.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, replace
from itertools import product
from pathlib import Path
from urllib.parse import quote

import numpy as np
from scipy import signal

from asrstruct.audio.reader import AudioSource, read_audio
from asrstruct.corpora.corpus import Corpus
from asrstruct.corpora.simulation.digit_strings import deal
from asrstruct.corpora.simulation.generated import (
    Record,
    condition_of,
    folder_key,
    random_stream,
    records_of,
    write_audio,
)
from asrstruct.corpora.simulation.mixing import (
    NoiseClip,
    Samples,
    active_power,
    add_noise,
    butterworth,
)
from asrstruct.corpora.sources.esc10 import read_all, split_clips
from asrstruct.data.manifest import Utterance
from asrstruct.data.validation import check_count
from asrstruct.errors import InputError

NOISES = ("rain", "waves", "helicopter", "chainsaw", "fire", "baby")
_SNRS = {"train": (10, 20), "dev": (5, 15), "test": (5, 15)}
RATE = 16000
_Condition = tuple[bool, str | None]
"""Whether the microphone is another, and the kind of noise."""


def microphone(rng: np.random.Generator) -> Samples:
    """An impulse response: a little room echo, a narrower band, and an uneven response in it."""
    times = np.arange(RATE // 8) / RATE
    echo = rng.standard_normal(len(times)) * np.exp(-times / rng.uniform(0.01, 0.04))
    response = echo * rng.uniform(0.1, 0.5) / np.linalg.norm(echo) + (times == 0)
    band = (rng.uniform(100, 400), rng.uniform(3400, 7500))
    response = signal.sosfilt(butterworth(3, band, "bandpass", RATE), response)
    for hertz in np.exp(rng.uniform(np.log(300), np.log(5000), 3)):
        peak = signal.lfilter(*signal.iirpeak(hertz, 1.5, RATE), response)
        response = response + (10 ** (rng.uniform(-10, 10) / 20) - 1) * peak
    return response


def _set_name(condition: _Condition) -> str:
    other, noise = condition
    return "ABCD"[2 * other + bool(noise)] + (f"_{noise}" if noise else "")


def _sets(
    clean: Corpus, copies: Mapping[str, int]
) -> Iterator[tuple[str, str, Sequence[Utterance], list[_Condition]]]:
    """(split, name, utterances, the conditions that they share out) for each set."""
    every = list(product((False, True), (None, *NOISES)))
    for split, utterances in (("train", clean.train), ("dev", clean.dev)):
        choices = every + [(False, None), (True, None)] * (split == "train")
        yield from ((split, f"{split}{n + 1}", utterances, choices) for n in range(copies[split]))
    yield from (("test", _set_name(one), clean.test["test"], [one]) for one in every)


def _generate(
    folder: Path,
    clean: Corpus,
    noises: Mapping[str, Mapping[str, Sequence[NoiseClip]]],
    copies: Mapping[str, int],
    seed: int,
) -> Iterator[Record]:
    for split, name, utterances, choices in _sets(clean, copies):
        rng = random_stream(seed, name)
        for utterance, (other, kind) in zip(utterances, deal(choices, rng), strict=False):
            samples, mixture = read_audio(utterance.audio, RATE)[0], {}
            if other and samples.any():
                response = microphone(random_stream(seed, f"microphone {utterance.speaker}"))
                level = active_power(samples, RATE)
                samples = signal.fftconvolve(samples, response)[: len(samples)]
                samples = samples * np.sqrt(level / active_power(samples, RATE))
            if kind and len(samples):
                clips = noises[split].get(kind) or noises["train"][kind]
                clip, snr = clips[int(rng.integers(len(clips)))], rng.uniform(*_SNRS[split])
                samples = add_noise(samples, clip.excerpt(len(samples), rng), snr, rate=RATE)
                mixture = {"noise": clip.name, "snr": snr}
            file = f"{name}/{name}-{quote(utterance.id, safe='')}.wav"
            audio = write_audio(folder, file, samples, RATE)
            origin = {"split": split, "set": name, "clean": utterance.id, "microphone": other}
            yield origin | audio | mixture


def checked_copies(train: int, dev: int, problems: list[str]) -> dict[str, int]:
    """How often each utterance is used, by split."""
    copies = {"train": train, "dev": dev}
    for split, count in copies.items():
        check_count(f"{split}_copies", count, 1, problems)
    return copies


def arranged(
    stem: Path, clean: Corpus, esc10: Path, copies: Mapping[str, int], seed: int
) -> Corpus:
    """The sets of a ``clean`` corpus, which has one test set, ``test``.

    They are generated in a folder whose name starts as ``stem``, unless that has been done.
    """
    problems = list[str]()
    clips = split_clips(esc10, NOISES, (), (), seed, problems)
    if problems:
        raise InputError(problems)
    paths = [path for split in clips.values() for files in split.values() for path in files]

    def generate(folder: Path) -> Iterator[Record]:
        audio = read_all(paths, RATE, problems)
        if problems:
            raise InputError(problems)
        noises = {
            split: {
                kind: [NoiseClip.from_audio(f"{kind}/{p.stem}", audio[p], RATE) for p in files]
                for kind, files in kinds.items()
            }
            for split, kinds in clips.items()
        }
        return _generate(folder, clean, noises, copies, seed)

    splits = {"train": clean.train, "dev": clean.dev, "test": clean.test["test"]}
    originals = {(split, u.id): u for split, part in splits.items() for u in part}
    sources = dict.fromkeys(Path(u.audio.path) for u in originals.values())
    spans = [(u.speaker, *astuple(u.audio)[1:]) for u in originals.values()]
    key = folder_key([copies, seed, [*originals], spans], [*paths, *sources])
    folder, sets = Path(f"{stem}-{key}").absolute(), defaultdict(list)
    for record in records_of(folder, generate):
        split, name = record["split"], record["set"]
        original = originals[split, record["clean"]]
        noisy = replace(
            original,
            id=f"{name}-{original.id}",
            audio=AudioSource(str(folder / record["file"])),
            speaker=f"{original.speaker}-{1 + record['microphone']}",
            clean=original.id if split == "train" else None,
            condition="other microphone, " * record["microphone"] + condition_of(record),
        )
        sets[name if split == "test" else split].append(noisy)
    train, dev, columns = sets.pop("train"), sets.pop("dev"), defaultdict(list)
    for name in sets:
        columns[name[0]].append(name)
    notes = list(clean.notes)
    if shared := ", ".join(kind for kind in NOISES if kind not in clips["dev"]):
        notes.append(f"Development data shares its recordings of {shared} with training.")
    return replace(
        clean,
        train=train,
        dev=dev,
        test=dict(sets),
        weights=dict.fromkeys(sets, 1 / len(sets)),
        columns=dict(columns),
        clean_train=clean.train,
        notes=notes,
        dev_is_held_out=False,
    )
