"""Strings of real digits (FSDD) in real noise (ESC-10), built like AURORA 2.

Training, development and test data share their speakers, but no take and no noise recording.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from asrstruct.corpora.corpus import Corpus
from asrstruct.corpora.simulation import digit_sets
from asrstruct.corpora.simulation.digit_sets import TEST_CHANNEL, Condition, Design
from asrstruct.corpora.simulation.digit_strings import DIGITS, Take
from asrstruct.corpora.simulation.generated import folder_key
from asrstruct.corpora.simulation.mixing import SAMPLE_RATE, NoiseClip, Samples, remove_rumble
from asrstruct.corpora.sources.download import Archive, fetch
from asrstruct.corpora.sources.esc10 import ESC10, read_all, split_clips
from asrstruct.errors import InputError
from asrstruct.io.find_files import entries, find, not_found, user_path

FSDD = Archive("Jakobovski/free-spoken-digit-dataset", "26eb9aaf76e81b692f806f9140c2d2777410d7a1")

# Sets A and B each have two steady noises and two that come in bursts. Each name is a word in
# the name of its ESC-10 folder.
SEEN = ("rain", "chainsaw", "dog", "clock")
UNSEEN = ("waves", "helicopter", "baby", "fire")
OTHER_CHANNEL = ("rain", "helicopter")
DEV_ONLY = ("sneeze", "rooster")
TRAIN_SNRS = (15, 10, 5, 0)
TEST_SNRS = (20, 15, 10, 5, 0)

_TEST_TAKES = 5
_DEV_TAKES = 5
_BLOCKS = 8
_FULL_TAKES = {"train": 2400, "dev": 300, "test": 300}
_MAX_STRINGS_PER_TAKE = {"train": 1.0, "dev": 3.0, "test": 0.25}
"""On a tree with fewer takes than the whole of FSDD, more strings would only repeat them."""

_ROOT_HOLDS = "fsdd/ (the Free Spoken Digit Dataset) and esc10/ (ESC-10)"
_TAKE_NAME = re.compile(r"(?P<digit>\d)_(?P<speaker>\S+)_(?P<take>\d+)\.(wav|flac)", re.IGNORECASE)


@dataclass(frozen=True)
class _TakeFile:
    path: Path
    word: str
    speaker: str
    number: int


def prepare(
    cache: Path,
    *,
    root: str | Path | None = None,
    train_strings: int = 2400,
    dev_strings: int = 900,
    test_strings: int = 75,
    seed: int = 0,
) -> Corpus:
    """Generate the sets under ``cache``, or reuse them. ``test_strings`` is for each test set.

    ``root`` holds ``fsdd/`` and ``esc10/``; without it their public copies are downloaded.
    """
    strings = {"train": train_strings, "dev": dev_strings, "test": test_strings}
    if problems := digit_sets.setting_problems(strings, seed):
        raise InputError(problems)
    fsdd, esc10 = _locate(root)
    takes = _split_takes(fsdd, problems)
    clips = split_clips(esc10, SEEN, UNSEEN, DEV_ONLY, seed, problems)
    paths = [take.path for split in takes.values() for take in split]
    paths += [path for split in clips.values() for files in split.values() for path in files]
    if problems:
        read_all(paths, SAMPLE_RATE, problems)
        raise InputError(problems)

    notes = []
    for split, files in takes.items():
        most = math.ceil(len(files) * _MAX_STRINGS_PER_TAKE[split])
        if len(files) < _FULL_TAKES[split] and strings[split] > most:
            strings[split] = most
            notes.append(f"FSDD has only {len(files)} {split} takes here, for {most} strings.")
    if absent := [kind for kind in SEEN + DEV_ONLY if kind not in clips["dev"]]:
        notes.append(f"ESC-10 has no clips to spare for development data of: {', '.join(absent)}.")

    def design() -> Design:
        audio = read_all(paths, SAMPLE_RATE, problems)
        if problems:
            raise InputError(problems)
        return _design(takes, clips, audio, strings, seed)

    key = folder_key([strings, seed, TRAIN_SNRS], paths)
    return digit_sets.load_or_generate(cache / f"noisy_digits-{key}", design, notes)


def _locate(root: str | Path | None) -> tuple[Path, Path]:
    if root is None:
        return fetch(FSDD, _ROOT_HOLDS), fetch(ESC10, _ROOT_HOLDS)
    tree = user_path(root)
    fsdd, esc10 = find(tree, "fsdd"), find(tree, "esc10")
    if fsdd is None or esc10 is None:
        raise InputError(not_found(tree, _ROOT_HOLDS))
    return fsdd, esc10


def _split_takes(fsdd: Path, problems: list[str]) -> dict[str, list[_TakeFile]]:
    """Takes 0-4 for testing, the next five (or a fifth of the rest) for development."""
    folder = find(fsdd, "recordings") or fsdd
    takes: dict[tuple[str, int, int], _TakeFile] = {}
    for path in entries(folder):
        if match := _TAKE_NAME.fullmatch(path.name):
            speaker, digit, number = match["speaker"], int(match["digit"]), int(match["take"])
            takes[speaker, number, digit] = _TakeFile(path, DIGITS[digit], speaker, number)
    if not takes:
        problems.append(not_found(folder, "recordings named <digit>_<speaker>_<take>.wav"))
        return {}

    numbers = sorted({take.number for take in takes.values()})
    test, rest = [n for n in numbers if n < _TEST_TAKES], [n for n in numbers if n >= _TEST_TAKES]
    dev_count = max(1, min(_DEV_TAKES, len(rest) // 5))
    chosen = {"train": rest[dev_count:], "dev": rest[:dev_count], "test": test}
    split = {
        name: [take for _, take in sorted(takes.items()) if take.number in wanted]
        for name, wanted in chosen.items()
    }
    if not test or len(rest) < 3:
        problems.append(
            f"{folder}: looked for a take numbered 0-4 for testing, and at least three later ones "
            f"for development and training; found takes {', '.join(map(str, numbers))}"
        )
    elif absent := {t.word for t in takes.values()} - {t.word for t in split["train"]}:
        problems.append(f"{folder}: no training take of {', '.join(sorted(absent))}")
    return split


def _design(
    takes: Mapping[str, Sequence[_TakeFile]],
    clips: Mapping[str, Mapping[str, Sequence[Path]]],
    audio: Mapping[Path, Samples],
    strings: Mapping[str, int],
    seed: int,
) -> Design:
    noises = {
        split: {
            kind: [NoiseClip.from_audio(f"{kind}/{path.stem}", audio[path]) for path in paths]
            for kind, paths in kinds.items()
        }
        for split, kinds in clips.items()
    }
    test_sets = {"clean": [Condition()]}
    columns = (("A", SEEN, None), ("B", UNSEEN, None), ("C", OTHER_CHANNEL, TEST_CHANNEL))
    for column, kinds, channel in columns:
        for kind in kinds:
            for snr in TEST_SNRS:
                condition = Condition(noises["test"][kind], snr, channel)
                test_sets[f"{column}_{kind}_{snr}dB"] = [condition]
    return Design(
        takes={
            split: _in_blocks(files, audio, _BLOCKS if split == "train" else 1)
            for split, files in takes.items()
        },
        strings=strings,
        train_noises=noises["train"],
        train_snrs=TRAIN_SNRS,
        dev_seen_noises={k: v for k, v in noises["dev"].items() if k in SEEN},
        dev_unseen_noises={k: v for k, v in noises["dev"].items() if k in DEV_ONLY},
        dev_snrs=TEST_SNRS,
        test_sets=test_sets,
        seed=seed,
    )


def _in_blocks(files: Sequence[_TakeFile], audio: Mapping[Path, Samples], count: int) -> list[Take]:
    """The takes, grouped into at most ``count`` blocks of consecutive take numbers.

    The test speakers are the training speakers, so cross-fitting leaves out takes, not speakers.
    """
    numbers = sorted({file.number for file in files})
    blocks = defaultdict(list)
    for position, number in enumerate(numbers):
        blocks[position * count // len(numbers)].append(number)
    groups = {n: f"takes{block[0]:02d}-{block[-1]:02d}" for block in blocks.values() for n in block}
    return [
        Take(f.path.stem, f.word, f.speaker, groups[f.number], remove_rumble(audio[f.path]))
        for f in files
    ]
