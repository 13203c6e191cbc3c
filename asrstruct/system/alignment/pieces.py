"""A recording in pieces of some seconds, without its long stretches of silence or steady noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.audio import vad
from asrstruct.audio.bandwidth import band_energies
from asrstruct.audio.reader import AudioReader, AudioSource
from asrstruct.audio.silence import is_silent
from asrstruct.frontend.audio_input import (
    Audio,
    AudioInput,
    checked_samples,
    faint_gain,
    model_input,
)
from asrstruct.frontend.base import FrontEnd, require_input
from asrstruct.frontend.emission_files import StoredEmissions
from asrstruct.frontend.precomputed import given_frames

Source = Audio | AudioSource | StoredEmissions

_LONGEST_PAUSE, _MARGIN, _USUAL_SECONDS = 1.5, 0.2, 15.0
_BLOCK = 1 << 18


class Pieces(NamedTuple):
    """``read`` takes some of the ``spans`` in order, and gives what a front end takes for each."""

    spans: Sequence[vad.Span]
    seconds: float
    read: Callable[[Sequence[vad.Span]], Iterator[NDArray]]


def joined_spans(speech: Sequence[vad.Span], seconds: float) -> list[vad.Span]:
    """Speech with its short pauses, in pieces that are long enough to normalise and to adapt to."""
    longest = seconds if seconds <= vad.LONG_SECONDS else _USUAL_SECONDS
    spans: list[vad.Span] = []
    for number, (start, end) in enumerate(speech):
        pause = start - (speech[number - 1][1] if number else 0.0)
        if pause >= _LONGEST_PAUSE:
            spans.append((start - _MARGIN, end))
        elif not spans:
            spans.append((0.0, end))
        elif end - spans[-1][0] > longest:
            spans.append((spans[-1][1], end))
        following = speech[number + 1][0] if number + 1 < len(speech) else None
        if (following or seconds) - end >= _LONGEST_PAUSE:
            spans[-1] = (spans[-1][0], end + _MARGIN)
        else:
            spans[-1] = (spans[-1][0], seconds if following is None else (end + following) / 2)
    return spans


def _of_frames(frames: NDArray, rate: float) -> Pieces:
    count = int(len(frames) / rate / vad.LONG_SECONDS) + 1
    edges = [len(frames) * number // count / rate for number in range(count + 1)]

    def read(spans: Sequence[vad.Span]) -> Iterator[NDArray]:
        return (frames[round(start * rate) : round(end * rate)] for start, end in spans)

    return Pieces([] if is_silent(frames, 1) else [*pairwise(edges)], len(frames) / rate, read)


def _blocks(
    audio: Source, sample_rate: int | None, reader: AudioReader
) -> Callable[[], vad.Blocks]:
    """A whole file is read anew each time, so that it is never all in memory."""
    if not isinstance(audio, AudioSource):
        samples, rate = checked_samples(audio, sample_rate)  # type: ignore[arg-type]
    elif audio.start or audio.end is not None:
        samples, rate = reader.read(audio)
    else:
        return lambda: reader.blocks(audio)
    return lambda: ((x, rate) for x in np.array_split(samples, len(samples) // _BLOCK + 1))


def pieces_of(
    audio: Source,
    sample_rate: int | None,
    front_end: FrontEnd,
    hearing: AudioInput,
    reader: AudioReader,
) -> Pieces:
    """``hearing`` warns of audio with too little bandwidth."""
    if front_end.given is not None and isinstance(audio, AudioSource):
        frames = reader.read(audio)[0]
        require_input(getattr(frames, "kind", None), front_end.given, f"{audio.path}: ")
        return _of_frames(frames, front_end.given.frame_rate)
    if (given := given_frames(audio, front_end.given, any_length=True)) is not None:
        return _of_frames(given, given.kind.frame_rate)
    audio = AudioSource(str(audio)) if isinstance(audio, str | Path) else audio
    name = audio.path if isinstance(audio, AudioSource) else "the samples"
    blocks, lengths = _blocks(audio, sample_rate, reader), list[float]()

    def measured() -> vad.Blocks:
        for block, rate in blocks():
            require_input(getattr(block, "kind", None), None, f"{name}: ")
            lengths.append(len(block) / rate)
            yield gain * block, rate

    def read(spans: Sequence[vad.Span]) -> Iterator[NDArray]:
        energies = []
        for _, samples, rate in vad.cut(blocks(), spans):
            energies.append(band_energies(gain * samples, rate))
            if len(energies) == len(spans):
                hearing.judge(np.sum(energies, 0), rate, name)
            yield model_input(samples, rate, front_end.sample_rate)

    gain = faint_gain(blocks())
    speech, seconds = vad.speech_spans(vad.band_powers(measured())), sum(lengths)
    if not speech and 0 < seconds <= vad.LONG_SECONDS:
        parts, rates = zip(*blocks(), strict=True)
        speech = [] if is_silent(gain * np.concatenate(parts), rates[0]) else [(0.0, seconds)]
    return Pieces(joined_spans(speech, seconds), seconds, read)
