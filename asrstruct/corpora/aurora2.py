"""AURORA 2: connected digits in noise, whose transcripts are in the files' names."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

from asrstruct.corpora.corpus import Corpus, Expected
from asrstruct.corpora.sources import headerless
from asrstruct.corpora.sources.partial_copies import (
    held_out,
    required_root,
    skipped_note,
    weights_of,
)
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.io.find_files import files_under, not_found

_RATE = 8000
_NAME = re.compile(r"([mf][a-z]{2})_([1-9oz]+)[ab](?:\.08)?(?:\.(?:raw|wav|sph|flac))?")
_CONDITION = re.compile(r"clean([1-4]?)|n([1-4])_snr(-?\d+)")
_WORDS = "oh one two three four five six seven eight nine zero"
_DIGITS = dict(zip("o123456789z", _WORDS.split(), strict=True))
_NOISES = {
    "A": ("subway", "babble", "car", "exhibition"),
    "B": ("restaurant", "street", "airport", "station"),
    "C": ("subway", "street"),
}
_SHARES, _AVERAGED = {"A": 0.4, "B": 0.4, "C": 0.2}, ("20", "15", "10", "5", "0")
_LEVELS = ("clean", *_AVERAGED, "-5")
_HOLDS = (
    "AURORA 2's speechdata/, with train/ and testa/, testb/ or testc/ of files like FXY_3Z9OA.08"
)


def _set_of(folder: Path) -> tuple[str, str] | None:
    """A folder's part (clean, multi, A, B or C) and its condition."""
    condition = _CONDITION.fullmatch(folder.name.casefold())
    above = (re.sub("[ _-]", "", name.casefold()) for name in reversed(folder.parent.parts))
    part = next((name for name in above if re.fullmatch("train|multi|test[abc]", name)), None)
    if condition is None or part is None:
        return None
    letter, number = part[-1].upper() if part[:4] == "test" else "A", condition[1] or condition[2]
    if not number:
        return None if part[:4] == "test" else ("clean", "clean")
    if int(number) > len(_NOISES[letter]):
        return None
    noise = _NOISES[letter][int(number) - 1]
    return letter if part[:4] == "test" else "multi", f"{noise}_{condition[3] or 'clean'}"


def _utterances(root: Path, notes: list[str]) -> Iterator[tuple[str, str, Utterance]]:
    files, misnamed, set_of = dict[tuple[str, str, str], Path](), [], cache(_set_of)
    for path in files_under(root):
        if subset := set_of(path.parent):
            if _NAME.fullmatch(name := path.name.casefold()):
                files.setdefault((*subset, name.partition(".")[0]), path)
            elif ".08" in name:
                misnamed.append(path)
    audio = headerless.sources(files.values(), _RATE)
    notes += headerless.byte_order_notes(audio.values())
    notes += skipped_note("Files skipped, as their names spell no digits", misnamed)
    for (part, condition, stem), path in sorted(files.items()):
        speaker, digits = stem[:3], stem[4:-1]
        noise, _, level = condition.partition("_")
        utterance = Utterance(
            stem if part == "clean" else f"{part}_{condition}-{stem}",
            audio[path],
            tuple(_DIGITS[digit] for digit in digits),
            speaker,
            stem if part in _NOISES else speaker,
            origin=audio[path].path,
            clean=stem if part == "multi" else None,
            condition=f"{noise} {level} dB" if level[-1:].isdigit() else "clean",
        )
        yield part, condition, utterance


def prepare(
    cache: Path,
    *,
    root: str | Path | None = None,
    head_snrs: list[int] | None = None,
    dev_fraction: float = 0.1,
    seed: int = 0,
) -> Corpus:
    """The corpus has no development set, so some speakers are held out of all training.

    ``train`` is the multi-condition speech at ``head_snrs``, or all of it.
    """
    tree, notes, parts = required_root(root, "AURORA 2"), list[str](), defaultdict(list)
    for part, condition, utterance in _utterances(tree, notes):
        parts[f"{part}_{condition}" if part in _NOISES else part].append(utterance)
    names = [f"{s}_{noise}_{level}" for s in _NOISES for noise in _NOISES[s] for level in _LEVELS]
    test = {name: parts[name] for name in names if name in parts}
    clean, multi = parts["clean"], parts["multi"]
    if not (test and (clean or multi)):
        lacking = " (no training speech)" * bool(test) + " (no test set)" * bool(clean or multi)
        raise InputError(not_found(tree, _HOLDS) + lacking)
    if not clean:
        clean = [u for u in multi if u.condition == "clean"] or multi
        notes.append(
            f"With no train/clean, the models learn from {len(clean)} multi-condition files."
        )
    if not multi:
        notes.append("With no multi-condition speech, heads and settings see only clean speech.")
    train, dev = held_out(multi or clean, dev_fraction, seed, tree, notes)
    by_speaker = train[0].group == train[0].speaker
    unseen = {u.speaker if by_speaker else u.clean or u.id for u in dev}
    clean = [u for u in clean if unseen.isdisjoint((u.speaker, u.clean or u.id))] or train
    levels = {f"{snr} dB" for snr in head_snrs or ()}
    train = [u for u in train if u.condition.partition(" ")[2] in levels] or train
    if not by_speaker:
        train, clean = ([replace(u, group=u.clean or u.id) for u in s] for s in (train, clean))

    official = {
        name: _SHARES[name[0]] / (len(_NOISES[name[0]]) * len(_AVERAGED))
        for name in names
        if name.rpartition("_")[2] in _AVERAGED
    }
    weights = weights_of(test, official, notes)
    columns = {s: sets for s in _NOISES if (sets := [n for n in test if n[0] == s and weights[n]])}
    found = {"clean training": parts["clean"], "multi-condition training": multi}
    expected = [Expected(name, speech, 8440, 110) for name, speech in found.items()]
    for letter, noises in _NOISES.items():
        tested = [u for name in test if name[0] == letter for u in test[name]]
        size, speakers = 1001 * len(noises) * len(_LEVELS), 104 if letter != "C" else None
        expected.append(Expected(f"test {letter}", tested, size, speakers))
    return Corpus(train, dev, test, weights, columns, _RATE, clean, notes=notes, expected=expected)
