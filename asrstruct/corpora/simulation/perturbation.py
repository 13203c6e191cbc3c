"""Changed copies of training audio, so that a network learns more from little speech."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asrstruct.audio.reader import read_audio
from asrstruct.audio.resampling import resample
from asrstruct.corpora.simulation.mixing import NoiseClip, add_noise
from asrstruct.errors import InputError
from asrstruct.io.find_files import files_under, user_path

_SUFFIXES = (".wav", ".flac", ".ogg", ".mp3", ".sph")


def noise_files(folder: str | Path) -> tuple[tuple[str, int], ...]:
    """The path and size of each audio file under a folder."""
    root = user_path(folder)
    found = [p for p in files_under(root) if p.suffix.lower() in _SUFFIXES] if root.is_dir() else []
    if not found:
        raise InputError(f"{root}: expected a folder of noise recordings ({', '.join(_SUFFIXES)})")
    return tuple((str(path), path.stat().st_size) for path in sorted(found))


@lru_cache(maxsize=256)
def _clip(path: str, size: int, rate: int) -> NoiseClip:
    samples = read_audio(path, rate)[0]
    if not len(samples) or samples.min() == samples.max():
        raise InputError(f"{path}: the noise is empty or silent")
    return NoiseClip.from_audio(path, samples, rate)


@dataclass(frozen=True)
class Perturbation:
    """Audio played at ``speed``, and mixed with one of ``noises`` at an SNR within ``snrs``."""

    speed: float = 1.0
    noises: tuple[tuple[str, int], ...] = ()
    snrs: tuple[float, float] = (0.0, 0.0)
    seed: int = 0

    def __call__(self, samples: NDArray, rate: int, number: int) -> NDArray:
        """The copy of a set's utterance ``number``."""
        samples = resample(samples, round(100 * self.speed), 100)
        if not self.noises or not samples.any():
            return samples
        rng = np.random.default_rng([self.seed, number])
        noise = _clip(*self.noises[rng.integers(len(self.noises))], rate).excerpt(len(samples), rng)
        return add_noise(samples, noise, rng.uniform(*self.snrs), rate=rate).astype(np.float32)
