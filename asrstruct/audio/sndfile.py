"""Audio that libsndfile reads, which can be entered anywhere.

libsndfile stops early, and silently, in some kinds of file. Those are left to ``ffmpeg``.
"""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import soundfile
from numpy.typing import NDArray

from asrstruct.audio.limits import check_length, check_rate
from asrstruct.audio.sphere import read_sphere_header
from asrstruct.audio.understated import to_the_end, warn_if_joined
from asrstruct.errors import InputError

_BLOCK = 1 << 20  # samples read at a time, so that a wrong header cannot exhaust memory
_UNKNOWN_LENGTH = 1 << 40  # libsndfile gives a huge length for a stream that states none
_STREAMED_SIZE = 0x7F000000  # from here up, a header's size is a placeholder
_LONGEST_HEADER = 4096
_LONGEST_OGG_PAGE = 1 << 16
_WHOLE = 0.95  # a file that holds less of what it announces is truncated
# How libsndfile's log tells of a truncated WAV, AIFF, AU or RF64 file.
_SHORTFALL = re.compile(
    r"^ *(?:data|SSND|Data Size|Riff size) *: (\d+) \(should be (\d+)\)", re.MULTILINE
)


def open_seekable(
    path: Path, name: str, raw_rate: int | None = None, raw_big_endian: bool = False
) -> soundfile.SoundFile | None:
    """None if the file has to be decoded in another way. ``name`` stands for it in messages."""
    size = _size(path, name)
    if raw_rate is not None:
        check_rate(raw_rate, name)
        endian = "BIG" if raw_big_endian else "LITTLE"
        return soundfile.SoundFile(os.fsencode(path), "r", raw_rate, 1, "PCM_16", endian, "RAW")
    if not size:
        raise InputError(f"{name}: the file is empty")
    if path.suffix.lower() == ".raw":  # soundfile would trust the name and ignore a header
        return None
    with path.open("rb") as stream:
        warn_if_joined(stream, name)
        if _is_chained_ogg(stream, size) or _is_mp3(stream, size, name):
            return None
    try:
        file = soundfile.SoundFile(path.absolute())
    except (soundfile.SoundFileError, UnicodeError):
        return None
    # A recorder that was interrupted leaves a WAV header with a length of zero.
    unfinished = file.frames == 0 and file.format in ("WAV", "WAVEX") and size > _LONGEST_HEADER
    if file.frames >= _UNKNOWN_LENGTH or unfinished or file.subtype.startswith("MPEG"):
        file.close()
        return None
    try:
        check_length(file.frames, file.samplerate, size, name)
        _require_whole(file, path, name)
        return to_the_end(file, path, name)
    except InputError:
        file.close()
        raise


def read_blocks(file: soundfile.SoundFile, first: int, last: int, name: str) -> Iterator[NDArray]:
    """Float32 (samples, channels) of a file that has just been opened."""
    size = _BLOCK // (1 + file.channels // 8)
    try:
        if first and file.seekable():
            file.seek(first)
        elif first:  # such as GSM in WAV
            for position in range(0, first, size):
                file.read(min(size, first - position), dtype="float32")
        for position in range(first, last, size):
            block = file.read(min(size, last - position), dtype="float32", always_2d=True)
            if not len(block):
                break
            yield block
    except soundfile.SoundFileError as error:
        raise InputError(f"{name}: the audio is damaged or truncated ({error})") from None


def _size(path: Path, name: str) -> int:
    try:
        if stat.S_ISREG((status := path.stat()).st_mode):
            path.open("rb").close()
            return status.st_size
    except (FileNotFoundError, ValueError):
        raise InputError(f"{name}: no such audio file") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror})") from None
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{name}: is a folder, not an audio file")
    raise InputError(f"{name}: is a pipe or a device; write the audio to a file first")


def _require_whole(file: soundfile.SoundFile, path: Path, name: str) -> None:
    if sizes := _SHORTFALL.search(file.extra_info):
        announced, present = map(int, sizes.groups())
        if announced < _STREAMED_SIZE and present < _WHOLE * announced:
            raise InputError(f"{name}: truncated: it holds {present} of {announced} bytes")
    sphere = read_sphere_header(path, name) if file.format == "NIST" else None
    # Some writers count the samples of all channels together.
    counts_all = sphere and sphere.samples == file.frames * file.channels
    if sphere and not counts_all and file.frames < _WHOLE * sphere.samples:
        raise InputError(f"{name}: truncated: it holds {file.frames} of {sphere.samples} samples")


def _is_chained_ogg(stream: BinaryIO, size: int) -> bool:
    """Whether the last page is of another stream than the first, as in files joined by ``cat``."""
    stream.seek(0)
    if not (first := stream.read(18)).startswith(b"OggS\0"):
        return False
    stream.seek(max(size - _LONGEST_OGG_PAGE, 0))
    tail = stream.read()
    serial = tail[max(tail.rfind(b"OggS\0"), 0) :][14:18]
    return len(serial) == 4 and serial != first[14:]


def _is_mp3(stream: BinaryIO, size: int, name: str) -> bool:
    """libsndfile stops at a length that it has guessed, and garbles the frames after a seek."""
    stream.seek(0)
    tag, start = stream.read(10), 0
    if tag.startswith(b"ID3"):
        start = 10 + sum((byte & 127) << 7 * (3 - place) for place, byte in enumerate(tag[6:]))
    stream.seek(start)
    frame = stream.read(64)
    if frame.startswith(b"fLaC") or not (start or frame[:2] >= b"\xff\xe0"):
        return False
    # The flags say that the counts of frames and of bytes follow.
    if header := re.search(rb"(?:Xing|Info)\0\0\0[\3\7\13\17].{4}(.{4})", frame, re.DOTALL):
        announced, present = int.from_bytes(header[1], "big"), size - start
        if present < _WHOLE * announced:
            raise InputError(f"{name}: truncated: it holds {present} of {announced} bytes")
    return True
