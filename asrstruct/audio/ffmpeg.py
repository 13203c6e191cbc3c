"""Audio that libsndfile cannot read, decoded from its start: shorten, and whatever FFmpeg knows."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.audio.limits import check_length, check_rate
from asrstruct.audio.sphere import read_sphere_header
from asrstruct.errors import InputError

_TAG = re.compile(b"ID3|TAG")


def _frames(container: Any, stream: Any) -> Iterator[Any]:
    """MP3 files that were joined have tags between their frames, which cannot be decoded."""
    import av

    for packet in container.demux(stream):
        try:
            yield from packet.decode()
        except av.InvalidDataError:
            if container.format.name != "mp3" or not _TAG.search(bytes(packet)):
                raise


def _through_ffmpeg(path: Path, name: str) -> Iterator[tuple[NDArray, int]]:
    import av

    try:
        # The whitelist keeps a playlist from making FFmpeg open network addresses.
        with av.open(
            f"file:{path}", options={"protocol_whitelist": "file"}, metadata_errors="ignore"
        ) as container:
            if not container.streams.audio:
                raise InputError(f"{name}: no audio in a known format")
            stream = container.streams.audio[0]
            if stream.codec_context is None or not stream.rate:
                raise InputError(f"{name}: not audio in a known format, or damaged")
            check_rate(rate := stream.rate, name)
            to_float = av.AudioResampler(format="flt", rate=rate)
            yield np.zeros((0, 1), np.float32), rate
            for frame in _frames(container, stream):
                for packed in to_float.resample(frame):
                    yield packed.to_ndarray().reshape(packed.samples, -1), rate
    except InputError:
        raise
    except (av.FFmpegError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: not audio in a known format, or damaged ({cause})") from None


def decoded_blocks(path: Path, name: str) -> Iterator[tuple[NDArray, int]]:
    """Float32 (samples, channels), maybe of no samples, each with the rate; at least one.

    They are of the file's first audio stream. ``name`` stands for the file in messages.
    """
    sphere, count, size = read_sphere_header(path, name), 0, path.stat().st_size
    if sphere is not None and sphere.is_shortened:
        from asrstruct.audio.shorten import shorten_blocks

        blocks = ((block, sphere.rate) for block in shorten_blocks(path, sphere.offset, name))
    else:
        blocks = _through_ffmpeg(path, name)  # type: ignore[assignment]
    for block, rate in blocks:
        check_length(count := count + len(block), rate, size, name)
        yield block, rate
    if sphere is not None and count < sphere.samples:
        raise InputError(f"{name}: truncated: it holds {count} of {sphere.samples} samples")
