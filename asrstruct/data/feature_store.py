"""The features of a list of utterances, computed once and read from disk on demand."""

from __future__ import annotations

import hashlib
import itertools
import os
import shlex
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from asrstruct.data.features import FEATURE_VERSION
from asrstruct.data.front_end import FrontEnd
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.formats.atomic import atomic_file
from asrstruct.formats.audio import AudioReader, AudioSource

_VALUE, _LENGTH = np.dtype("<f4"), np.dtype("<i8")


class FeatureStore:
    """Features for each of ``utterances``, by position, in one file under ``cache``.

    ``key`` identifies the configuration and the audio, but not ids or transcripts. The file holds
    all frames as float32, then each utterance's frame count as int64, then the key, which shows
    that it is whole. ``on_progress`` is called once for each utterance, computed or cached. A
    store holds no open file, so it can be pickled and shared with worker processes.
    """

    def __init__(
        self,
        cache: Path,
        config: FrontEnd,
        utterances: Sequence[Utterance],
        on_progress: Callable[[], None] | None = None,
    ) -> None:
        self.config = config
        self.key = _key(config, utterances)
        self._path = Path(cache).absolute() / f"{self.key}.features"
        on_progress = on_progress or (lambda: None)
        lengths = self._stored_lengths(len(utterances))
        if lengths is None:
            lengths = self._compute(utterances, on_progress)
        else:
            for _ in utterances:
                on_progress()
        self.lengths: list[int] = lengths
        self._starts = [0, *itertools.accumulate(lengths)][:-1]

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: int) -> Tensor:
        """Features (frames, dim)."""
        features, lengths = self.batch([index])
        return features[0, : lengths[0]]

    def batch(self, indices: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Zero-padded features (batch, frames, dim) with at least one frame; lengths (batch,)."""
        lengths = [self.lengths[index] for index in indices]
        features = np.zeros((len(lengths), max([1, *lengths]), self.config.dim), _VALUE)
        with self._path.open("rb") as file:
            for row, index, length in zip(features, indices, lengths, strict=True):
                file.seek(self._starts[index] * self.config.dim * _VALUE.itemsize)
                if file.readinto(row[:length].data) != row[:length].nbytes:
                    raise InputError(f"{self._path}: the cache was cut short while in use")
        return torch.from_numpy(features), torch.tensor(lengths, dtype=torch.long)

    def _stored_lengths(self, count: int) -> list[int] | None:
        """The frame counts in the cache file, or None if it is missing or not whole."""
        if not self._path.is_file():
            return None
        table_size = count * _LENGTH.itemsize
        frames_size = self._path.stat().st_size - table_size - len(self.key)
        if frames_size < 0:
            return None
        with self._path.open("rb") as file:
            file.seek(frames_size)
            lengths: list[int] = np.frombuffer(file.read(table_size), _LENGTH).tolist()
            whole = file.read() == self.key.encode()
        fits = sum(lengths) * self.config.dim * _VALUE.itemsize == frames_size
        return lengths if whole and fits else None

    def _compute(
        self, utterances: Sequence[Utterance], on_progress: Callable[[], None]
    ) -> list[int]:
        reader = AudioReader()
        lengths: list[int] = []
        problems: list[str] = []
        with atomic_file(self._path) as partial, partial.open("wb") as file:
            for utterance in utterances:
                try:
                    samples, _ = reader.read(utterance.audio, self.config.sample_rate)
                except InputError as error:
                    problems.append(f"{utterance.audio_origin or utterance.id}: {error}")
                if not problems:
                    features = self.config.compute(samples)
                    file.write(features.numpy().astype(_VALUE, copy=False).tobytes())
                    lengths.append(len(features))
                on_progress()
            if problems:
                raise InputError(list(dict.fromkeys(problems)))
            file.write(np.array(lengths, _LENGTH).tobytes() + self.key.encode())
        return lengths


def _key(config: FrontEnd, utterances: Sequence[Utterance]) -> str:
    digest = hashlib.sha256(repr((FEATURE_VERSION, astuple(config))).encode())
    for utterance in utterances:
        digest.update(repr(_fingerprint(utterance.audio)).encode())
    return digest.hexdigest()[:24]


def _fingerprint(source: AudioSource) -> tuple[object, ...]:
    """The source, with the size and time of its file or of the files that its command names."""
    if not source.pipe:
        path = Path(source.path).absolute()
        return astuple(replace(source, path=str(path))), _stamp(path)
    folder = Path(source.cwd or ".").absolute()
    try:
        lexer = shlex.shlex(source.path, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        words = list(lexer)
    except ValueError:
        words = source.path.split()
    return astuple(replace(source, cwd=str(folder))), [_stamp(folder / word) for word in words]


def _stamp(path: Path) -> tuple[int, int] | None:
    # Unlike Path.is_file, this does not raise for a word that is too long to be a file name.
    if not os.path.isfile(path):  # noqa: PTH113
        return None
    status = path.stat()
    return status.st_size, status.st_mtime_ns
