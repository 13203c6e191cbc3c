"""Audio distributed with no header, which copies hold in either byte order, or as WAV."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asrstruct.audio.reader import AudioSource

_MAGIC = (b"RIFF", b"NIST", b"fLaC", b"OggS", b"FORM")
_FILES_TRIED, _BYTES_TRIED = 3, 1 << 16


def looks_swapped(samples: NDArray) -> bool:
    """Whether 16-bit samples are smoother with their bytes swapped, which turns speech to noise."""
    kept, other = (np.abs(np.diff(x.astype(np.int64))).sum() for x in (samples, samples.byteswap()))
    return bool(other < kept)


def _kind(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_BYTES_TRIED)
    except OSError:
        return "big"
    if data[:4] in _MAGIC:
        return "header"
    return "little" if looks_swapped(np.frombuffer(data, ">i2", len(data) // 2)) else "big"


def sources(paths: Iterable[Path], rate: int) -> dict[Path, AudioSource]:
    """Some files of each folder and suffix show how all of them are stored."""
    folders = defaultdict(list)
    found: dict[Path, AudioSource] = {}
    for path in paths:
        folders[path.parent, path.suffix].append(path)
    for files in folders.values():
        tried = files[:: max(len(files) // _FILES_TRIED, 1)][:_FILES_TRIED]
        kind = Counter(map(_kind, tried)).most_common(1)[0][0]
        raw_rate = None if kind == "header" else rate
        for path in files:
            found[path] = AudioSource(str(path), raw_rate=raw_rate, raw_big_endian=kind == "big")
    return found


def byte_order_notes(found: Iterable[AudioSource]) -> list[str]:
    """For a corpus that is distributed big-endian."""
    if not (little := [s.path for s in found if s.raw_rate and not s.raw_big_endian]):
        return []
    return [
        f"Wrong byte order: {len(little)} files, such as {little[0]}, are little-endian, though "
        "the corpus is distributed big-endian. They are read as little-endian."
    ]
