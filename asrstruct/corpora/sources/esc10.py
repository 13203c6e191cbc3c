"""The noise recordings of ESC-10, divided so that no two splits share a field recording."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from asrstruct.audio.reader import AudioSource, read_audio
from asrstruct.corpora.simulation.mixing import Samples
from asrstruct.corpora.sources.download import Archive
from asrstruct.data.splits import choose_by_count
from asrstruct.errors import InputError
from asrstruct.io.find_files import entries, not_found

ESC10 = Archive("karolpiczak/ESC-10", "553c8f1743b9dba6b282e1323c3ca8fa76923448")
_DEV_SOURCE_SHARE = 1 / 3
_CLIP_NAME = re.compile(r"(?P<fold>[12])-(?P<source>\d+)-\S+\.(ogg|wav|flac)", re.IGNORECASE)


@dataclass(frozen=True)
class _ClipFile:
    """``source`` is the field recording that the clip was cut from."""

    path: Path
    fold: int
    source: str


def split_clips(
    esc10: Path,
    seen: Sequence[str],
    unseen: Sequence[str],
    dev_only: Sequence[str],
    seed: int,
    problems: list[str],
) -> dict[str, dict[str, list[Path]]]:
    """Clips by split and type: fold 2 for testing, and fold 1 divided by source recording.

    Each type is a word in the name of its folder. The ``seen`` ones alone are in training.
    """
    found: dict[str, list[_ClipFile]] = defaultdict(list)
    for folder in entries(esc10):
        for kind in (*seen, *unseen, *dev_only):
            if kind in re.findall("[a-z]+", folder.name.lower()):
                found[kind] += [
                    _ClipFile(path, int(match["fold"]), match["source"])
                    for path in entries(folder)
                    if (match := _CLIP_NAME.fullmatch(path.name))
                ]

    test = {kind: [clip for clip in found[kind] if clip.fold == 2] for kind in (*seen, *unseen)}
    test_sources = {clip.source for clips in test.values() for clip in clips}
    train, dev = {}, {}
    for kind in (*seen, *dev_only):
        clips = [c for c in found[kind] if c.fold == 1 and c.source not in test_sources]
        held_out = sources = {clip.source for clip in clips}
        if kind in seen:
            held_out = choose_by_count(sources, round(len(sources) * _DEV_SOURCE_SHARE), seed)
            train[kind] = [clip for clip in clips if clip.source not in held_out]
        if held_out:
            dev[kind] = [clip for clip in clips if clip.source in held_out]

    missing = [f"{kind} in fold 1" for kind, clips in train.items() if not clips]
    missing += [f"{kind} in fold 2" for kind, clips in test.items() if not clips]
    if dev_only and not dev:
        missing.append(f"{' or '.join(dev_only)} in fold 1")
    if missing:
        expected = f"clips named like '002 - Rain/1-17367-A.ogg' of {', '.join(missing)}"
        problems.append(not_found(esc10, expected))
    return {
        name: {kind: [clip.path for clip in clips] for kind, clips in split.items()}
        for name, split in (("train", train), ("dev", dev), ("test", test))
    }


def read_all(paths: Iterable[Path], rate: int, problems: list[str]) -> dict[Path, Samples]:
    audio: dict[Path, Samples] = {}
    for path in paths:
        try:
            samples, _ = read_audio(AudioSource(str(path)), rate)
        except InputError as error:
            problems.extend(error.problems)
            continue
        if len(samples) == 0 or samples.min() == samples.max():
            problems.append(f"{path}: the audio is empty or silent")
        audio[path] = samples
    return audio
