"""Audio that goes on beyond the length in its header, as when a recorder was interrupted."""

from __future__ import annotations

import io
import logging
import os
import re
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import soundfile

_logger = logging.getLogger(__name__)

_SAMPLE_BYTES = {"PCM_S8": 1, "PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3}
_SAMPLE_BYTES |= {"PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_BYTE_ORDERS = dict.fromkeys(("WAV", "WAVEX", "RF64"), "LITTLE") | {"AIFF": "BIG", "AU": "BIG"}
_DATA_SIZE = re.compile(r"^data : (\d+)", re.MULTILINE)
_CHUNK_NAME = re.compile(rb"[\w ]{4}")
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_SLACK = 200  # bytes: a plain header, and too little audio to matter
_LONGEST_FLAC_FRAME = 1 << 16


class _Samples(io.FileIO):
    """A file as if it began at its first sample."""

    def __init__(self, path: Path, offset: int) -> None:
        super().__init__(path)
        self._offset = offset
        self.seek(0)

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        super().seek(position + self._offset * (whence == os.SEEK_SET), whence)
        return self.tell()

    def tell(self) -> int:
        return super().tell() - self._offset


class _Headerless(soundfile.SoundFile):
    """Closes the samples with itself."""

    def __init__(self, samples: _Samples, like: soundfile.SoundFile, order: str) -> None:
        self._samples = samples
        super().__init__(samples, "r", like.samplerate, like.channels, like.subtype, order, "RAW")

    def close(self, *_: Any) -> None:
        super().close()
        self._samples.close()


def to_the_end(file: soundfile.SoundFile, path: Path, name: str) -> soundfile.SoundFile | None:
    """``file``, or one in its place that also holds the samples beyond its header's length.

    None if those have to be decoded in another way. Wherever there are some, a warning says so.
    """
    size, stated = path.stat().st_size, f"{name}: the header says {_seconds(file, file.frames)}"
    if file.format == "FLAC" and _last_flac_frame(path, size) >= file.frames:
        _warn(f"{stated}, but the audio goes on; all of it is read")
        file.close()
        return None
    width = _SAMPLE_BYTES.get(file.subtype, 0) * file.channels
    coded = None if width else _DATA_SIZE.search(file.extra_info)
    length = int(coded[1]) if coded else width * file.frames
    if file.format not in _BYTE_ORDERS or not (width or coded) or size - length < _SLACK:
        return file
    with path.open("rb", buffering=0) as stream:
        head = stream.read(12)
        order = "BIG" if head.startswith(b"RIFX") else _BYTE_ORDERS[file.format]
        order = "LITTLE" if file.endian == "LITTLE" else order
        offset = _first_sample(stream)
        goes_on = _goes_on(
            stream, offset + length, size, "little" if head[:4] in b"RIFF RF64" else "big"
        )
    if not goes_on:
        return file
    if coded:
        _warn(f"{stated}, but more data follows: {size - offset - length:,} bytes are not read")
        return file
    whole = _Headerless(_Samples(path, offset), file, order)
    _warn(f"{stated}, but the file holds {_seconds(file, whole.frames)}; all of it is read")
    file.close()
    return whole


def warn_if_joined(stream: BinaryIO, name: str) -> None:
    """Of WAV files that were joined by ``cat``, decoders read only one."""
    stream.seek(0)
    head = stream.read(8)
    stream.seek(8 + (int.from_bytes(head[4:], "little") + 1) // 2 * 2)
    if head.startswith(b"RIFF") and stream.read(4) == b"RIFF":
        _warn(f"{name}: several WAV files were joined here, and only one is read")


def _seconds(file: soundfile.SoundFile, frames: int) -> str:
    return f"{frames / file.samplerate:.2f} s"


@lru_cache(maxsize=1 << 16)
def _warn(message: str) -> None:
    """Once, however often the file is opened."""
    _logger.warning("%s", message)


def _first_sample(stream: BinaryIO) -> int:
    """libsndfile leaves a file that it has opened at the start of the audio."""
    stream.seek(0)
    with soundfile.SoundFile(stream.fileno(), closefd=False) as file:
        if file.seekable():
            file.seek(0)
        return stream.tell()


def _goes_on(stream: BinaryIO, end: int, size: int, order: Any) -> bool:
    """Whether anything but chunks, tags or padding follows ``end``."""
    if size - end < _SLACK:
        return False
    stream.seek(end)
    ahead = stream.read(4096)
    for start in range(8):  # a chunk may follow part of a sample, and a byte of padding
        name, length = ahead[start : start + 4], int.from_bytes(ahead[start + 4 : start + 8], order)
        # A chunk of notes may itself be cut short.
        fits = end + start + length <= size or name in (b"LIST", b"id3 ", b"ID3 ")
        if (_CHUNK_NAME.fullmatch(name) and fits) or ahead[start:].startswith(_TAGS):
            return False
    while ahead and not ahead.strip(b"\0"):
        ahead = stream.read(1 << 20)
    return bool(ahead)


def _last_flac_frame(path: Path, size: int) -> int:
    """The number of the first sample of the last frame, or -1 if that frame is not found."""
    with path.open("rb") as stream:
        head = stream.read(12)
        stream.seek(max(size - _LONGEST_FLAC_FRAME, 0))
        tail = stream.read()
    position = len(tail)
    while head.startswith(b"fLaC") and (position := tail.rfind(b"\xff\xf8", 0, position)) >= 0:
        if (number := _flac_frame_number(tail[position : position + 16])) is not None:
            # A false start inside a frame does not follow the frame before it.
            starts = (m.start() for m in re.finditer(b"\xff\xf8", tail[:position]))
            earlier = {_flac_frame_number(tail[at : at + 16]) for at in [*starts][-4:]}
            if number - 1 in earlier or not number:
                return number * int.from_bytes(head[8:10], "big") if number else -1
    return -1


def _flac_frame_number(header: bytes) -> int | None:
    """Of a stream whose frames have one size. None if the header's checksum is wrong."""
    if len(header) < 8:
        return None
    count = 8 - (header[4] ^ 0xFF).bit_length()  # the number is coded as UTF-8 codes characters
    number = header[4] & (0x7F >> count)
    for byte in header[5 : 4 + count]:
        number = number << 6 | byte & 0x3F
    extra = {6: 1, 7: 2}.get(header[2] >> 4, 0) + {12: 1, 13: 2, 14: 2}.get(header[2] & 15, 0)
    checksum = 0
    for byte in header[: 5 + max(count, 1) + extra]:
        checksum ^= byte
        for _ in range(8):
            checksum = (checksum << 1 ^ 7 * (checksum >> 7)) & 0xFF
    return None if checksum else number
