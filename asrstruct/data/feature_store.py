"""The features of a list of utterances, computed once and read from disk on demand."""

from __future__ import annotations

import hashlib
import itertools
import json
import logging
import shlex
import shutil
import stat
import uuid
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.audio.reader import AudioReader, AudioSource
from asrstruct.audio.silence import is_silent
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.frontend.audio_input import read_input
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.derived import DerivedFrontEnd
from asrstruct.frontend.emission_files import WithEmissions
from asrstruct.frontend.spectral import FEATURE_VERSION
from asrstruct.io.atomic import atomic_file, remove_leftovers, write_text
from asrstruct.io.checksums import file_checksum
from asrstruct.io.sharding import MakeFiles, cut, in_turn

_logger = logging.getLogger(__name__)
_VALUE, _HALF, _LENGTH = np.dtype("<f4"), np.dtype("<f2"), np.dtype("<i8")
_SHARD_UTTERANCES, _MOST_SHARDS = 100, 1000
_CHECKSUM_BYTES = 8
Change = Callable[[np.ndarray, int, int], np.ndarray]
"""New samples from samples, their rate and the utterance's position. Its ``repr`` is its key."""
_Frames = Callable[[Sequence[int], list[str]], Iterable[Tensor]]


class FeatureStore:
    """The frames of a list of utterances, by position, in one folder under ``cache``.

    ``key`` identifies the front end and the audio, but not ids or transcripts. A shard's file
    holds its frames as float32, with the front end's ``halves`` as float16, then each utterance's
    frame count as int64, then the key, then the CRC-32 of all that in hexadecimal, which older
    files lack. A store holds no open file, so it can be sent to other processes.
    """

    def __init__(
        self,
        cache: Path,
        config: FrontEnd,
        inputs: Iterable[object],
        shards: Sequence[Sequence[int]],
        frames: _Frames,
        make: MakeFiles,
    ) -> None:
        """``inputs`` says what each utterance's frames come from. ``frames(rows, backoffs)``
        computes those of one of the ``shards``, and lists what speakers with little speech got."""
        self.config, self.key = config, _key(config, shards, inputs)
        folder = Path(cache).absolute() / self.key
        self._files = [folder / f"{number}.features" for number in range(len(shards))]
        for file, rows in zip(self._files, shards, strict=True):
            if file.exists() and not (
                self._lengths_in(file, rows) is not None and self._fits(file)
            ):
                _logger.warning("%s: damaged, so it is made again", file)
                file.unlink(missing_ok=True)
        tables = [self._lengths_in(*pair) for pair in zip(self._files, shards, strict=True)]
        if None in tables:
            make(self._files, partial(_write, self.key, config.halves, shards, frames))
            remove_leftovers(folder)
            texts = (path.read_text(errors="replace") for path in folder.glob("*.backoffs"))
            for backoff, count in Counter(x for text in texts for x in text.splitlines()).items():
                _logger.info("%d speakers have little speech, and get %s", count, backoff)
            tables = [self._lengths_in(*pair) for pair in zip(self._files, shards, strict=True)]
        places = np.zeros((sum(map(len, shards)), 3), np.int64)
        for number, (rows, table) in enumerate(zip(shards, tables, strict=True)):
            if table is None:
                raise InputError(f"{self._files[number]}: the cache was cut short while in use")
            starts = np.cumsum(table) - table
            places[rows] = np.stack([np.full(len(rows), number), starts, table], 1)
        self._places = places
        self.lengths: list[int] = places[:, 2].tolist()

    @classmethod
    def of_audio(
        cls,
        cache: Path,
        config: FrontEnd,
        utterances: Sequence[Utterance],
        make: MakeFiles = in_turn,
        change: Change | None = None,
        also: Sequence[tuple[FrontEnd, Change | None]] = (),
        as_new_speech: bool = False,
    ) -> FeatureStore:
        """All the audio that cannot be read is reported together.

        Compressed audio takes longer to read than to analyse, so the stores of the front ends and
        changes in ``also``, which have the same sample rate, are filled from the same reading.
        ``as_new_speech`` reads it as a recogniser does, and gives silent audio no frames.
        """
        count, sources = len(utterances), [u.audio for u in utterances]
        prints = [*map(fingerprint, sources)]
        shards = cut(range(count), [1] * count, _SHARD_UTTERANCES, _MOST_SHARDS)

        def inputs_of(change: Change | None) -> list[object]:
            salt = hashlib.sha256(repr(change).encode()).hexdigest()
            return [(source, salt, *[True] * as_new_speech) for source in prints]

        others = {
            _key(f, shards, inputs_of(c)): (f, c) for f, c in also if (f, c) != (config, change)
        }
        inputs, root = inputs_of(change), Path(cache).absolute()

        def compute(front_end: FrontEnd, samples: NDArray) -> Tensor:
            if as_new_speech and is_silent(samples, config.sample_rate):
                return torch.zeros(0, front_end.dim)
            return front_end.compute(samples)

        def frames(rows: Sequence[int], _: list[str]) -> Iterator[Tensor]:
            reader, number = AudioReader(), shards.index([*rows])
            files = {key: root / key / f"{number}.features" for key in others}
            found: dict[str, list[Tensor]] = {k: [] for k in others if not files[k].exists()}
            for row in rows:
                source, rate = sources[row], config.sample_rate
                if isinstance(source, WithEmissions):
                    yield config.compute(source.emissions.read())
                    continue
                samples = (
                    read_input(reader, source, rate)
                    if as_new_speech
                    else reader.read(source, rate)[0]
                )
                changes = {change, *(others[key][1] for key in found)}
                copies = {c: c(samples, rate, row) if c else samples for c in changes}
                for key, features in found.items():
                    features.append(compute(others[key][0], copies[others[key][1]]))
                yield compute(config, copies[change])
            for key, features in found.items():
                files[key].parent.mkdir(parents=True, exist_ok=True)
                with atomic_file(files[key]) as path:
                    _write_frames(key, others[key][0].halves, features, path)

        try:
            return cls(cache, config, inputs, shards, frames, make)
        except InputError as error:
            problems = _unreadable(root, utterances, shards, make)
            raise InputError(problems or error.problems) from None

    @classmethod
    def of_stores(
        cls,
        cache: Path,
        config: DerivedFrontEnd,
        sources: Sequence[FeatureStore],
        speakers: Sequence[tuple[str, str | None]],
        make: MakeFiles = in_turn,
    ) -> FeatureStore:
        """``speakers`` holds each utterance's speaker, and any training group to do without."""
        rows_of = defaultdict(list)
        for row, speaker in enumerate(speakers):
            rows_of[speaker].append(row)

        def joined(row: int) -> Tensor:
            return config.joined([source[row] for source in sources])

        def frames(rows: Sequence[int], backoffs: list[str]) -> Iterator[Tensor]:
            for speaker, run in itertools.groupby(rows, speakers.__getitem__):
                unseen = config if speaker[1] is None else config.without(speaker[1])
                fitted = unseen.fitted(map(joined, rows_of[speaker]))
                backoffs += [fitted.backoff] if fitted.backoff else []
                yield from (fitted.convert(joined(row)) for row in run)

        keys, groups = [source.key for source in sources], [*rows_of.values()]
        shards = cut(groups, [*map(len, groups)], _SHARD_UTTERANCES, _MOST_SHARDS)
        inputs = ((keys, speaker) for speaker in speakers)
        return cls(cache, config, inputs, [[*itertools.chain(*s)] for s in shards], frames, make)

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: int) -> Tensor:
        """Features (frames, dim)."""
        features, lengths = self.batch([index])
        return features[0, : lengths[0]]

    def batch(self, indices: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Zero-padded features (batch, frames, dim) with at least one frame; lengths (batch,)."""
        lengths, dim = [self.lengths[index] for index in indices], self.config.dim
        features = np.zeros((len(lengths), max([1, *lengths]), dim), _VALUE)
        for row, index, length in zip(features, indices, lengths, strict=True):
            self._read(index, 0, row[:length])
        return torch.from_numpy(features), torch.tensor(lengths, dtype=torch.long)

    def frames_at(self, index: int, times: NDArray) -> Tensor:
        """An utterance's frames at these rising times. Its edge frames stand in beyond its ends."""
        times = times.clip(0, self.lengths[index] - 1)
        stretch = np.empty((times[-1] - times[0] + 1, self.config.dim), _VALUE)
        self._read(index, int(times[0]), stretch)
        return torch.from_numpy(stretch[times - times[0]])

    def _read(self, index: int, first: int, out: NDArray) -> None:
        shard, start, _ = self._places[index].tolist()
        halves, size = self.config.halves, self._frame_bytes
        stored = np.empty((len(out), size), np.uint8) if halves else out
        with self._files[shard].open("rb") as file:
            file.seek((start + first) * size)
            if file.readinto(stored.data) != stored.nbytes:
                raise InputError(f"{file.name}: the cache was cut short while in use")
        if halves:
            edge = size - halves * _HALF.itemsize
            out[:, :-halves] = stored[:, :edge].view(_VALUE)
            # Torch widens float16 several times faster than NumPy.
            torch.from_numpy(out)[:, -halves:] = torch.from_numpy(stored[:, edge:].view(_HALF))

    @property
    def _frame_bytes(self) -> int:
        halves = self.config.halves
        return (self.config.dim - halves) * _VALUE.itemsize + halves * _HALF.itemsize

    def _ending(self, path: Path) -> tuple[int, bytes]:
        """Where the key starts in a shard's file, or -1; and the checksum after it, if any."""
        with path.open("rb") as file:
            start = file.seek(max(path.stat().st_size - len(self.key) - _CHECKSUM_BYTES, 0))
            before, key, checksum = file.read().rpartition(self.key.encode())
        return start + len(before) if key else -1, checksum

    def _fits(self, path: Path) -> bool:
        """Whether a whole shard matches its checksum."""
        start, checksum = self._ending(path)
        return not checksum or checksum == b"%08x" % file_checksum(path, 0, start + len(self.key))

    def _lengths_in(self, path: Path, rows: Sequence[int]) -> list[int] | None:
        """The frame counts in a shard's file, or None if it is missing or not whole."""
        if not path.is_file():
            return None
        table_size = len(rows) * _LENGTH.itemsize
        frames_size = self._ending(path)[0] - table_size
        if frames_size < 0:
            return None
        with path.open("rb") as file:
            file.seek(frames_size)
            lengths: list[int] = np.frombuffer(file.read(table_size), _LENGTH).tolist()
        return lengths if sum(lengths) * self._frame_bytes == frames_size else None


def _key(config: FrontEnd, shards: Sequence[Sequence[int]], inputs: Iterable[object]) -> str:
    digest = hashlib.sha256(repr((FEATURE_VERSION, astuple(config), shards)).encode())
    for one in inputs:
        digest.update(repr(one).encode())
    return digest.hexdigest()[:24]


def _write_frames(key: str, halves: int, utterances: Iterable[Tensor], path: Path) -> None:
    lengths, checksum = [], 0
    with path.open("wb") as file:
        for features in utterances:
            values = features.numpy().astype(_VALUE, copy=False)
            if halves:
                parts = values[:, :-halves].copy(), values[:, -halves:].astype(_HALF, "C")
                values = np.concatenate([part.view(np.uint8) for part in parts], 1)
            file.write(data := values.tobytes())
            checksum = zlib.crc32(data, checksum)
            lengths.append(len(features))
        data = np.array(lengths, _LENGTH).tobytes() + key.encode()
        file.write(data + b"%08x" % zlib.crc32(data, checksum))


def _write(
    key: str, halves: int, shards: Sequence[Sequence[int]], frames: _Frames, number: int, path: Path
) -> None:
    backoffs = list[str]()
    _write_frames(key, halves, frames(shards[number], backoffs), path)
    if backoffs:
        write_text(path.with_name(f"{number}.backoffs"), "\n".join(backoffs))


def _unreadable(
    cache: Path, utterances: Sequence[Utterance], shards: Sequence[Sequence[int]], make: MakeFiles
) -> list[str]:
    entries = [(u.audio_origin or u.id, u.audio) for u in utterances]

    def check(number: int, path: Path) -> None:
        reader, problems = AudioReader(), []
        for origin, source in (entries[row] for row in shards[number]):
            try:
                reader.read(source)
            except InputError as error:
                problems.append(f"{origin}: {error}")
        path.write_text(json.dumps(problems))

    folder = cache / f".{uuid.uuid4().hex}.unreadable"
    try:
        make(files := [folder / f"{number}.json" for number in range(len(shards))], check)
        return list(dict.fromkeys(x for file in files for x in json.loads(file.read_text())))
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def fingerprint(source: AudioSource) -> tuple[object, ...]:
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
    try:
        status = path.stat()
    except (OSError, ValueError):  # as for a word that is too long to be a file name
        return None
    return (status.st_size, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) else None
