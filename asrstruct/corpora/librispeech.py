"""LibriSpeech: the user's own lists, a tree as OpenSLR publishes it, or its small public part."""

from __future__ import annotations

import logging
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from asrstruct.audio.reader import AudioSource, probe
from asrstruct.corpora import custom
from asrstruct.corpora.corpus import Corpus, Expected
from asrstruct.corpora.sources.download import OpenSlrFile, fetch
from asrstruct.corpora.sources.english_lexicon import listed_english_lexicon
from asrstruct.corpora.sources.partial_copies import held_out
from asrstruct.corpora.sources.text_files import extra_text
from asrstruct.data import splits, validation
from asrstruct.data.layouts.normalisation import spoken_words
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.io.find_files import entries, find, not_found, optional_path, user_path
from asrstruct.io.path_lookup import AUDIO_SUFFIXES
from asrstruct.io.text import read_lines
from asrstruct.lm.arpa import read_arpa

log = logging.getLogger(__name__)

MINI = (
    OpenSlrFile(31, "train-clean-5.tar.gz", "5df7d4e78065366204ca6845bb08f490"),
    OpenSlrFile(31, "dev-clean-2.tar.gz", "6d7ab67ac6a1d2c993d050e16d61080d"),
)
LEXICON = OpenSlrFile(11, "librispeech-lexicon.txt", "28f72663f6bfed7cd346283c064c315b")
TRIGRAM = OpenSlrFile(11, "3-gram.pruned.3e-7.arpa.gz", "8f67ec741827742eee05799ab7605b50")

# The utterances of each whole part. Mini LibriSpeech's come after those that they are taken from.
_PARTS = {
    "train-clean-100": 28539,
    "train-clean-360": 104014,
    "train-other-500": 148688,
    "train-clean-5": 1519,
    "dev-clean": 2703,
    "dev-other": 2864,
    "dev-clean-2": 1089,
    "test-clean": 2620,
    "test-other": 2939,
}
_MODELS = (TRIGRAM.name, "3-gram.pruned.1e-7.arpa.gz", "3-gram.arpa.gz", "4-gram.arpa.gz")
_HOLDS = "LibriSpeech's unpacked parts, such as train-clean-100/ or train-clean-5/"
_RATE = 16000
_DEPTH = 2  # of the folders below the root in which parts are looked for
_MOST_HELD_OUT = 2700  # utterances, as many as dev-clean has


@dataclass(frozen=True)
class _Copy:
    """The folder of each part that is there, and the files of OpenSLR 11."""

    root: Path
    parts: Mapping[str, Path]
    lexicon: Path | None
    lm: Path | None


def _folders(root: Path) -> list[Path]:
    """The root and the folders near it, nearest first. Parts and speakers are not entered."""
    found, level = [root], [root]
    for _ in range(_DEPTH):
        below = (path for folder in level for path in entries(folder) if not path.name.isdigit())
        level = [path for path in below if path.is_dir() and path.name.lower() not in _PARTS]
        found += level
    return found


def _first(folders: Sequence[Path], *names: str) -> Path | None:
    """The first of the names that is in one of the folders, packed by gzip or not."""
    forms = (form for name in names for form in (name, name.removesuffix(".gz")))
    return next(filter(None, (find(folder, form) for form in forms for folder in folders)), None)


def _copy_at(root: Path) -> _Copy:
    folders = _folders(root)
    parts = {name: folder for name in _PARTS if (folder := _first(folders, name))}
    return _Copy(root, parts, _first(folders, LEXICON.name), _first(folders, *_MODELS))


def _downloaded(needs_lexicon: bool, needs_lm: bool) -> _Copy:
    folders = [fetch(archive, _HOLDS) for archive in MINI]
    parts = {name: path for folder in folders for name, path in _copy_at(folder).parts.items()}
    lexicon = fetch(LEXICON, _HOLDS) / LEXICON.name if needs_lexicon else None
    lm = fetch(TRIGRAM, _HOLDS) / TRIGRAM.name if needs_lm else None
    return _Copy(folders[0], parts, lexicon, lm)


def _chapter(folder: Path, problems: list[str]) -> list[Utterance]:
    """Those of ``<speaker>/<chapter>/``. No audio is opened."""
    files, speaker, found = entries(folder), folder.parent.name, dict[str, Utterance]()
    audio = {file.stem: file for file in files if file.suffix.lower() in AUDIO_SUFFIXES}
    audio |= {file.stem: file for file in files if file.suffix.lower() == ".flac"}
    text = next((file for file in files if file.name.lower().endswith(".trans.txt")), None)
    if text is None:
        problems.append(not_found(folder, f"{speaker}-{folder.name}.trans.txt"))
        return []
    lines = validation.read_or_report(lambda path: [*read_lines(path)], text, problems)
    for number, line in lines or ():
        # Equal words share their memory, here and in every worker.
        (key, *words), origin = map(sys.intern, line.split()), f"{text}:{number}"
        if key in found:
            problems.append(f"{origin}: duplicate id '{key}'")
        elif key not in audio:
            problems.append(f"{origin}: '{key}' has a transcript, but there is no {key}.flac")
        else:
            source = AudioSource(str(audio[key]))
            found[key] = Utterance(key, source, tuple(words), speaker, speaker, origin, origin)
    if lines is not None:
        problems += [f"{audio[k]}: has no line in {text.name}" for k in audio if k not in found]
    return [*found.values()]


def _part(folder: Path, problems: list[str]) -> list[Utterance]:
    chapters = [path for speaker in entries(folder) for path in entries(speaker) if path.is_dir()]
    if not chapters:
        problems.append(not_found(folder, "a folder for each speaker, with one for each chapter"))
    return [utterance for chapter in chapters for utterance in _chapter(chapter, problems)]


def _of_kind(parts: Mapping[str, list[Utterance]], kind: str) -> dict[str, list[Utterance]]:
    """The parts whose names start so, without the utterances that an earlier one has."""
    found, seen = {}, set[str]()
    for name, part in parts.items():
        if name.startswith(kind) and (new := [u for u in part if u.id not in seen]):
            found[name] = new
            seen.update(u.id for u in new)
    return found


def _divided(
    parts: Mapping[str, list[Utterance]], share: float, seed: int, root: Path, notes: list[str]
) -> tuple[list[Utterance], list[Utterance], dict[str, list[Utterance]], bool]:
    """Training, development and test data, and whether the second was held out of the first."""
    training, dev, test = (_of_kind(parts, kind) for kind in ("train", "dev", "test"))
    train = [utterance for part in training.values() for utterance in part]
    share = min(share, _MOST_HELD_OUT / max(len(train), 1))
    if not test and dev:
        notes.append(f"With no test part, the test speech is {' and '.join(dev)}.")
        dev, test = {}, dev
    elif not test:
        notes.append("With only training parts, the test speech is held out of them.")
        train, test["test"] = held_out(train, share, seed, root, notes)
    development = [utterance for part in dev.values() for utterance in part]
    if not dev:
        notes.append("Development data is held out of the training speech.")
        train, development = held_out(train, share, seed, root, notes)
    test = {name: [replace(u, group=u.id) for u in part] for name, part in test.items()}
    return train, development, test, not dev


def _seconds(utterance: Utterance) -> float:
    try:
        return probe(utterance.audio)[1]
    except InputError as error:
        raise InputError(f"{utterance.audio_origin}: {error}") from None


def prepare(
    cache: Path,
    *,
    root: str | Path | None = None,
    train: str | Path | list[str] | None = None,
    test: str | Path | list[str] | None = None,
    dev: str | Path | list[str] | None = None,
    lexicon: str | Path | None = None,
    lm: str | Path | None = None,
    text: str | Path | list[str] | None = None,
    text_words: int = 60000,
    train_hours: float | None = None,
    dev_hours: float | None = None,
    sample_rate: int | None = None,
    allow_pipes: bool = False,
    dev_fraction: float = 0.15,
    seed: int = 0,
    audio_root: str | Path | None = None,
    columns: str | None = None,
    time_unit: str | float | None = None,
    first_channel: int | None = None,
    tier: str | None = None,
) -> Corpus:
    """With ``train``, ``dev`` or ``test``, this is the ``custom`` corpus.

    Otherwise every part under ``root`` is used, or Mini LibriSpeech is downloaded. A tree without
    the official lexicon gets CMUdict, and one without a language model gets an estimated one.
    """
    reading: dict[str, Any] = {"audio_root": audio_root, "columns": columns, "time_unit": time_unit}
    reading |= {"first_channel": first_channel, "tier": tier}
    if (train, dev, test) != (None, None, None):
        if root is not None:
            raise InputError("pass either corpus.root, or corpus.train and corpus.test, not both")
        return custom.prepare(
            cache,
            train=train,
            test=test,
            dev=dev,
            lexicon=lexicon,
            lm=lm,
            text=text,
            text_words=text_words,
            train_hours=train_hours,
            dev_hours=dev_hours,
            sample_rate=sample_rate,
            allow_pipes=allow_pipes,
            dev_fraction=dev_fraction,
            seed=seed,
            **reading,
        )
    problems = custom.setting_problems(sample_rate, allow_pipes, dev_fraction, seed)
    problems += [
        f"corpus.{key} applies only to the sets that corpus.train and corpus.test name"
        for key, value in reading.items()
        if value is not None
    ]
    if problems := problems + custom.size_problems(text_words, train_hours, dev_hours):
        raise InputError(problems)
    copy = _downloaded(lexicon is None, lm is None) if root is None else _copy_at(user_path(root))
    if not any(name.startswith("train") for name in copy.parts):
        raise InputError(not_found(copy.root, _HOLDS))
    parts = {name: _part(folder, problems) for name, folder in copy.parts.items()}
    model = validation.read_or_report(read_arpa, optional_path(lm) or copy.lm, problems)
    if problems:
        raise InputError(problems)

    notes, listed = list[str](), optional_path(lexicon) or copy.lexicon
    if listed is None:
        notes.append(f"There is no {LEXICON.name} under {copy.root}, so the lexicon is CMUdict.")
    if model is None:
        notes.append(f"There is no {TRIGRAM.name} under {copy.root}, so a model is estimated.")
    pronunciations = listed_english_lexicon(listed)
    training, development, tests, is_held = _divided(parts, dev_fraction, seed, copy.root, notes)
    validation.check_vocabulary(training, pronunciations, problems)
    if problems:
        raise InputError(problems)
    training = splits.subset(training, _seconds, train_hours, seed)
    development = splits.subset(development, _seconds, dev_hours, seed)
    sizes = len(training), len(development), sum(map(len, tests.values()))
    log.info("%d training, %d development, %d test utterances of %s", *sizes, ", ".join(parts))
    return Corpus(
        train=training,
        dev=development,
        test=tests,
        weights=dict.fromkeys(tests, 1 / len(tests)),
        columns={name: [name] for name in tests},
        sample_rate=sample_rate or _RATE,
        lexicon=pronunciations,
        lm=model,
        notes=notes,
        dev_is_held_out=is_held,
        text=extra_text(text, partial(spoken_words, lexicon=pronunciations), text_words),
        expected=[Expected(name, part, _PARTS[name]) for name, part in parts.items()],
    )
