"""Audio files as mono samples: through ``sndfile`` if it can, and else ``ffmpeg``."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soundfile

from asrstruct.audio.ffmpeg import decoded_blocks
from asrstruct.audio.htk_parameters import Frames, ParameterFile, open_parameters
from asrstruct.audio.limits import check_held
from asrstruct.audio.resampling import resample
from asrstruct.audio.sndfile import open_seekable, read_blocks
from asrstruct.audio.sphere import read_sphere_header
from asrstruct.errors import InputError

_MAX_OVERSHOOT = 0.5  # seconds by which a segment may end after its recording, as in Kaldi
_DECODED_BLOCK = 1 << 18


@dataclass(frozen=True)
class AudioSource:
    """Seconds ``start`` to ``end`` of a recording; ``end=None`` is its end.

    With ``pipe``, ``path`` is a shell command, run in ``cwd``, that writes audio to its standard
    output. With ``raw_rate``, the audio is headerless mono 16-bit PCM at that rate. A ``channel``,
    counted from 0, is read in place of the mix of all.
    """

    path: str
    start: float = 0.0
    end: float | None = None
    pipe: bool = False
    raw_rate: int | None = None
    raw_big_endian: bool = False
    cwd: str | None = None
    channel: int | None = None


def read_audio(
    source: AudioSource | str | Path, sample_rate: int | None = None
) -> tuple[np.ndarray, int]:
    """Float32 samples in [-1, 1] and their rate, which is ``sample_rate`` if that is given.

    Channels are averaged, unless they cancel each other: then the loudest is taken. Audio that
    exceeds full scale is scaled down, not clipped.
    """
    samples, rate = AudioReader().read(source, sample_rate)
    if isinstance(samples, Frames):
        raise InputError(f"{_as_source(source).path}: holds HTK features, not audio")
    return samples, rate


def probe(source: AudioSource | str | Path) -> tuple[int, float]:
    """The sample rate and the length in seconds, from the header where libsndfile reads it."""
    return AudioReader().probe(source)


def count_channels(path: str) -> int:
    """How many channels a file has. Features count as one."""
    if open_parameters(path):
        return 1
    if (file := open_seekable(Path(path), path)) is not None:
        with file:
            return int(file.channels)
    return next((block.shape[1] for block, _ in decoded_blocks(Path(path), path) if len(block)), 1)


class AudioReader:
    """``read_audio`` and ``probe`` for many sources.

    A pipe, or a file that libsndfile cannot read, has to be decoded whole. The reader keeps the
    last such recording, so that its consecutive segments cost one decoding.

    An HTK parameter file gives its ``Frames`` in place of samples, and their rate.
    """

    def __init__(self) -> None:
        self._last: tuple[AudioSource, tuple[np.ndarray, int] | str] | None = None

    def read(
        self, source: AudioSource | str | Path, sample_rate: int | None = None
    ) -> tuple[np.ndarray, int]:
        """As ``read_audio``."""
        source = _as_source(source)
        if features := _parameters(source):
            return features.stretch(source.start, source.end, sample_rate)
        samples, rate = self._read(source)
        if not np.isfinite(samples).all():
            raise InputError(f"{source.path}: the audio holds NaN or infinite samples")
        if sample_rate is not None:
            samples, rate = resample(samples, rate, sample_rate), sample_rate
        return samples / np.abs(samples).max(initial=np.float32(1)), rate

    def probe(self, source: AudioSource | str | Path) -> tuple[int, float]:
        """As ``probe``."""
        source = _as_source(source)
        if features := _parameters(source):
            return round(features.kind.frame_rate), (source.end or features.seconds) - source.start
        if (file := _open(source)) is not None:
            with file:
                length, rate = file.frames, file.samplerate
        elif (
            not source.pipe
            and (sphere := read_sphere_header(Path(source.path), source.path))
            and sphere.samples
        ):
            length, rate = sphere.samples, sphere.rate
        else:
            samples, rate = self._whole(source)
            length = len(samples)
        first, last = _span(source, length, rate)
        return rate, (last - first) / rate

    def blocks(self, source: AudioSource | str | Path) -> Iterator[tuple[np.ndarray, int]]:
        """A whole recording at its own rate, some seconds at a time unless it is a pipe's."""
        source = _as_source(source)
        for samples, rate in self._blocks(source):
            if not np.isfinite(samples).all():
                raise InputError(f"{source.path}: the audio holds NaN or infinite samples")
            yield samples, rate

    def _blocks(self, source: AudioSource) -> Iterator[tuple[np.ndarray, int]]:
        if source.pipe:
            yield self._whole(source)
        elif features := _parameters(source):
            yield features.stretch(0.0, None, None)
        elif (file := _open(source)) is not None:
            with file:
                for block in read_blocks(file, 0, file.frames, source.path):
                    yield _mono([block], source), file.samplerate
        else:
            held, count = [], 0
            for block, rate in decoded_blocks(Path(source.path), source.path):
                held += [block] if len(block) else []
                if (count := count + len(block)) >= _DECODED_BLOCK:
                    yield _mono(held, source), rate
                    held, count = [], 0
            yield _mono(held, source), rate

    def _read(self, source: AudioSource) -> tuple[np.ndarray, int]:
        if (file := _open(source)) is not None:
            with file:
                first, last = _span(source, file.frames, file.samplerate)
                return _read_span(file, first, last, source), file.samplerate
        samples, rate = self._whole(source)
        first, last = _span(source, len(samples), rate)
        return samples[first:last], rate

    def _whole(self, source: AudioSource) -> tuple[np.ndarray, int]:
        whole = replace(source, start=0.0, end=None)
        if self._last is None or self._last[0] != whole:
            try:
                decoded = _run_pipe(whole) if whole.pipe else _decode(Path(whole.path), whole)
                self._last = (whole, decoded)
            except InputError as error:
                self._last = (whole, str(error))
        outcome = self._last[1]
        if isinstance(outcome, str):
            raise InputError(outcome)
        return outcome


def _as_source(source: AudioSource | str | Path) -> AudioSource:
    return source if isinstance(source, AudioSource) else AudioSource(str(source))


def _parameters(source: AudioSource) -> ParameterFile | None:
    return None if source.pipe or source.raw_rate else open_parameters(source.path)


def _span(source: AudioSource, length: int, rate: int) -> tuple[int, int]:
    """The first sample and the one after the last, of a recording of ``length`` samples."""
    if source.start == 0 and source.end is None:
        return 0, length
    duration = length / rate
    end = duration if source.end is None else source.end
    segment = f"{source.path}: the segment from {source.start:g} to {end:g} s"
    if not (0 <= source.start < duration and end <= duration + _MAX_OVERSHOOT):
        raise InputError(f"{segment} lies outside the recording, which lasts {duration:g} s")
    if end < source.start:
        raise InputError(f"{segment} ends before it starts")
    return round(source.start * rate), min(round(end * rate), length)


def _open(source: AudioSource) -> soundfile.SoundFile | None:
    """The source opened by libsndfile, or None if it has to be decoded in another way."""
    if source.pipe:
        return None
    return open_seekable(Path(source.path), source.path, source.raw_rate, source.raw_big_endian)


def _read_span(file: soundfile.SoundFile, first: int, last: int, source: AudioSource) -> np.ndarray:
    check_held((last - first) * file.channels, source.path)
    return _mono([*read_blocks(file, first, last, source.path)], source)


def _mono(blocks: list[np.ndarray], source: AudioSource) -> np.ndarray:
    """One channel from consecutive (samples, channels) blocks."""
    if not blocks:
        return np.zeros(0, np.float32)
    if source.channel is not None:
        if source.channel >= blocks[0].shape[1]:
            raise InputError(f"{source.path}: has no channel {source.channel}, counting from 0")
        return np.concatenate([block[:, source.channel] for block in blocks])
    if blocks[0].shape[1] == 1:
        return np.concatenate(blocks)[:, 0]
    with np.errstate(invalid="ignore", over="ignore"):
        mixed = np.concatenate([block.mean(axis=1) for block in blocks])
        energies = np.sum([np.square(block).sum(axis=0) for block in blocks], axis=0)
        if_unrelated = energies.sum() / len(energies) ** 2
        if np.square(mixed).sum() < if_unrelated / 4:
            return np.concatenate([block[:, energies.argmax()] for block in blocks])
    return mixed


def _run_pipe(source: AudioSource) -> tuple[np.ndarray, int]:
    with tempfile.TemporaryDirectory(prefix="asrstruct-") as folder:
        path = Path(folder) / "output"
        try:
            with path.open("wb") as output:
                process = subprocess.run(
                    source.path,
                    shell=True,
                    cwd=source.cwd,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=subprocess.PIPE,
                )
        except OSError as error:
            raise InputError(f"{source.path}: the command cannot be run ({error})") from None
        if process.returncode:
            last_line = process.stderr.decode(errors="replace").strip().splitlines()[-1:]
            failure = f"{source.path}: the command failed with status {process.returncode}"
            raise InputError(": ".join([failure, *last_line]))
        if not path.stat().st_size:
            raise InputError(f"{source.path}: the command wrote nothing to its standard output")
        file = open_seekable(path, source.path, source.raw_rate, source.raw_big_endian)
        if file is None:
            return _decode(path, source)
        with file:
            return _read_span(file, 0, file.frames, source), file.samplerate


def _decode(path: Path, source: AudioSource) -> tuple[np.ndarray, int]:
    held, count, name = [], 0, source.path
    for block, rate in decoded_blocks(path, name):  # noqa: B007
        check_held(count := count + block.size, name)
        held += [block] if len(block) else []
    return _mono(held, source), rate
