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
_FEWEST_SAMPLES, _FEW_VALUES = 200, 3
_STEPS_OF_NOISE = 14000  # two thirds of the mean step between random samples


def _steps(samples: NDArray) -> float:
    return float(np.abs(np.diff(samples.astype(np.int64))).mean()) if len(samples) > 1 else 0.0


def _roughness(samples: NDArray) -> float:
    """The mean step over the mean deviation: about 1.4 for white noise, at any level."""
    return _steps(samples) / max(float(np.abs(samples - samples.mean()).mean()), 1e-9)


def looks_swapped(samples: NDArray) -> bool:
    """Whether 16-bit samples are noise, and would be a smoother sound with their bytes swapped.

    Audio of 8 bits or of a few steps is much the same sound in either order, at another level. Its
    low byte has a few values, or is itself noise, so it never counts as swapped.
    """
    other, steps = samples.byteswap(), _steps(samples)
    if len(samples) < _FEWEST_SAMPLES or len(np.unique(samples & 0xFF)) <= _FEW_VALUES:
        return False
    is_noise = steps > _STEPS_OF_NOISE or _roughness(other) < 0.8 * _roughness(samples)
    return is_noise and _steps(other) < steps / 4


def _kind(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_BYTES_TRIED)
    except OSError:
        return "big"
    if data[:4] in _MAGIC:
        return "header"
    big = np.frombuffer(data, ">i2", len(data) // 2)
    # Speech is smoother in its own order. But 8 bits stored in 16 have a low byte of zero.
    for order, samples in (("big", big), ("little", big.byteswap())):
        if not (samples & 0xFF).any():
            return order
    return "little" if _steps(big.byteswap()) < _steps(big) else "big"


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
