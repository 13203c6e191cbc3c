"""Finding the files that a list names, wherever its relative paths start from."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

FEATURE_SUFFIXES = frozenset([".mfc", ".mfcc", ".plp", ".fbk", ".fbank", ".fea", ".htk"])
AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".m4a", ".mp4", ".aac", ".webm"}
    | {".sph", ".nist", ".wv1", ".wv2", ".aif", ".aiff", ".aifc", ".au", ".caf", ".wma", ".amr"}
)
LONGEST_PATH = 4096
_AUDIO_FOLDERS = ("clips", "wavs", "wav", "audio")
_IMPLIED_SUFFIXES = (".wav", ".flac", ".mp3", ".opus", ".ogg", ".m4a", ".sph")
_SAMPLED, _LEVELS_UP = 20, 3


def is_recording(name: str) -> bool:
    """Whether a name ends as those of audio and feature files do."""
    suffix = name[name.rfind(".") :].lower()
    return suffix in AUDIO_SUFFIXES or suffix in FEATURE_SUFFIXES


def resolve_path(name: str, folder: Path) -> Path:
    """The file that a line of a list names, from ``folder``; as it is written, if there is none."""
    if len(name) > 2 and name[0] == name[-1] and name[0] in "'\"":
        name = name[1:-1]
    return next(filter(os.path.lexists, _guesses(name, folder)), next(_guesses(name, folder)))


def locate(names: Sequence[str], folder: Path, root: Path | None = None) -> list[str]:
    """The absolute path of each file that a list in ``folder`` names.

    All relative paths start from one place, so that a missing file is never replaced by its
    namesake elsewhere: from the first where some are found, of ``folder``, its usual sub-folders
    for audio, the working folder, and the folders above. A ``root`` takes the place of these.
    """
    folder = (root or folder).absolute()
    possible = [name for name in dict.fromkeys(names) if len(name) <= LONGEST_PATH]
    relative = [name for name in possible if not name.lstrip("'\"").startswith(("/", "~/"))]
    sample = relative[:: len(relative) // _SAMPLED + 1]
    starts = [folder, *(folder / name for name in _AUDIO_FOLDERS)]
    starts += [] if root else [Path.cwd(), *folder.parents[:_LEVELS_UP]]
    usable = (s for s in starts if any(os.path.lexists(resolve_path(name, s)) for name in sample))
    start = next(usable, folder)
    found = {name: str(resolve_path(name, start)) for name in possible}
    return [found.get(name, name) for name in names]


def _guesses(name: str, folder: Path) -> Iterator[Path]:
    for written in dict.fromkeys([name, name.replace("\\", "/")]):
        start, rest = (Path.home(), written[2:]) if written.startswith("~/") else (folder, written)
        yield start / rest
        if not rest.isascii():
            # Lines are read in composed Unicode, but names that were given on macOS are decomposed.
            head, slash, tail = rest.rpartition("/")
            heads, tails = ((part, unicodedata.normalize("NFD", part)) for part in (head, tail))
            yield from (start / (one + slash + other) for one in heads for other in tails)
        if not is_recording(rest):
            yield from (start / (rest + suffix) for suffix in _IMPLIED_SUFFIXES)
        elif (stem := rest.rpartition(".")[0]) and not stem.endswith("/"):
            suffix = rest[len(stem) :]
            yield from (start / (stem + case) for case in (suffix.lower(), suffix.upper()))
