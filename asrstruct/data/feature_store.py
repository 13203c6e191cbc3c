"""The features of a list of utterances, computed once and read from disk on demand."""

from __future__ import annotations

import hashlib
import itertools
import logging
import os
import shlex
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from asrstruct.data.derived import DerivedFrontEnd
from asrstruct.data.features import FEATURE_VERSION
from asrstruct.data.front_end import FrontEnd
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.formats.atomic import atomic_file
from asrstruct.formats.audio import AudioReader, AudioSource

_logger = logging.getLogger(__name__)
_VALUE, _LENGTH = np.dtype("<f4"), np.dtype("<i8")
Change = Callable[[np.ndarray, int, int], np.ndarray]
"""New samples from samples, their rate and the utterance's position. Its ``repr`` is its key."""


class FeatureStore:
    """The frames of a list of utterances, by position, in one file under ``cache``.

    ``key`` identifies the front end and the audio, but not ids or transcripts. The file holds all
    frames as float32, then each utterance's frame count as int64, then the key, which shows that
    it is whole. A store holds no open file, so it can be pickled and shared with worker processes.
    """

    def __init__(
        self, cache: Path, config: FrontEnd, inputs: Iterable[object], frames: Iterable[Tensor]
    ) -> None:
        """``inputs`` says what each utterance's ``frames`` come from, which are read if needed."""
        digest, count = hashlib.sha256(repr((FEATURE_VERSION, astuple(config))).encode()), 0
        for one in inputs:
            digest.update(repr(one).encode())
            count += 1
        self.config, self.key = config, digest.hexdigest()[:24]
        self._path = Path(cache).absolute() / f"{self.key}.features"
        lengths = self._stored_lengths(count)
        self.lengths: list[int] = self._write(frames) if lengths is None else lengths
        self._starts = [0, *itertools.accumulate(self.lengths)][:-1]

    @classmethod
    def of_audio(
        cls,
        cache: Path,
        config: FrontEnd,
        utterances: Sequence[Utterance],
        on_progress: Callable[[], None] = lambda: None,
        change: Change | None = None,
    ) -> FeatureStore:
        """``on_progress`` hears of each utterance that is computed."""

        def frames() -> Iterator[Tensor]:
            reader, problems = AudioReader(), []
            for number, utterance in enumerate(utterances):
                try:
                    samples, rate = reader.read(utterance.audio, config.sample_rate)
                except InputError as error:
                    problems.append(f"{utterance.audio_origin or utterance.id}: {error}")
                if not problems:
                    yield config.compute(change(samples, rate, number) if change else samples)
                on_progress()
            if problems:
                raise InputError(list(dict.fromkeys(problems)))

        salt = hashlib.sha256(repr(change).encode()).hexdigest()
        return cls(cache, config, ((_fingerprint(u.audio), salt) for u in utterances), frames())

    @classmethod
    def of_stores(
        cls,
        cache: Path,
        config: DerivedFrontEnd,
        sources: Sequence[FeatureStore],
        speakers: Sequence[tuple[str, str | None]],
        on_progress: Callable[[], None] = lambda: None,
    ) -> FeatureStore:
        """``speakers`` holds each utterance's speaker, and any training group to do without."""

        def joined(row: int) -> Tensor:
            return config.joined([source[row] for source in sources])

        def frames() -> Iterator[Tensor]:
            rows, fitted = defaultdict(list), {}
            for row, speaker in enumerate(speakers):
                rows[speaker].append(row)
            for row, speaker in enumerate(speakers):
                if speaker not in fitted:
                    own = config if speaker[1] is None else config.without(speaker[1])
                    fitted[speaker] = own.fitted(map(joined, rows[speaker]))
                yield fitted[speaker].convert(joined(row))
                on_progress()
            for backoff, count in Counter(one.backoff for one in fitted.values()).items():
                if backoff:
                    _logger.info("%d speakers have little speech, and get %s", count, backoff)

        keys = [source.key for source in sources]
        return cls(cache, config, ((keys, speaker) for speaker in speakers), frames())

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

    def _write(self, frames: Iterable[Tensor]) -> list[int]:
        lengths = []
        with atomic_file(self._path) as partial, partial.open("wb") as file:
            for features in frames:
                file.write(features.numpy().astype(_VALUE, copy=False).tobytes())
                lengths.append(len(features))
            file.write(np.array(lengths, _LENGTH).tobytes() + self.key.encode())
        return lengths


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
