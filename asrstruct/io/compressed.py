"""Files that may be packed by gzip or Unix compress, opened within the limits."""

from __future__ import annotations

import gzip
import io
import os
import tempfile
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from asrstruct.errors import InputError
from asrstruct.io import limits

GZIP, _COMPRESS = b"\x1f\x8b", b"\x1f\x9d"
GZIP_ERRORS = (gzip.BadGzipFile, EOFError, zlib.error)


class _Meter:
    """Counts the bytes that are read from a packed file, and those that they unpack to."""

    def __init__(self, file: IO[bytes], path: str | Path) -> None:
        self._file, self._path = file, path
        self._packed = self._stretch = self._total = 0

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self._packed += len(data)
        return data

    def count(self, unpacked: int) -> bool:
        """Whether these bytes end a stretch, which is then known to be within the limits."""
        self._stretch += unpacked
        self._total += unpacked
        if self._total > limits.TEXT_BYTES:
            raise InputError(
                f"{self._path}: unpacks to more than the limit of {limits.TEXT_BYTES >> 30} GiB"
            )
        if self._stretch < limits.PACKING_STRETCH:
            return False
        if self._stretch > limits.PACKING_RATIO * self._packed:
            raise InputError(
                f"{self._path}: unpacks to more than the limit of {limits.PACKING_RATIO} times its "
                "size; if that is right, unpack it first"
            )
        self._packed = self._stretch = 0
        return True


class _Gunzipped(io.RawIOBase):
    """Unpacks a stretch ahead, so that a bomb is refused before any of it is parsed."""

    def __init__(self, meter: _Meter) -> None:
        self._meter, self._file = meter, gzip.GzipFile(fileobj=meter, mode="rb")  # type: ignore[call-overload]
        self._ahead: deque[bytes | Exception] = deque()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._ahead:
            try:
                while block := self._file.read1(1 << 16):
                    self._ahead.append(block)
                    if self._meter.count(len(block)):
                        break
            except GZIP_ERRORS as error:  # raised in its turn, for the sake of the line number
                self._ahead.append(error)
        first = self._ahead.popleft() if self._ahead else b""
        if isinstance(first, Exception):
            raise first
        size = min(len(first), len(buffer))
        buffer[:size] = first[:size]
        if size < len(first):
            self._ahead.appendleft(first[size:])
        return size


class _Uncompressor:
    """Both streams of ncompress. An exception in one aborts the process, so errors are put off."""

    def __init__(self, meter: _Meter, output: IO[bytes]) -> None:
        self._meter, self._output = meter, output
        self._error: BaseException | None = None

    def read(self, size: int = -1) -> bytes:
        try:
            return b"" if self._error else self._meter.read(size)
        except BaseException as error:
            self._error = error
            return b""

    def write(self, data: bytes) -> int:
        try:
            if not self._error:
                self._meter.count(len(data))
                self._output.write(data)
        except BaseException as error:
            self._error = error
        return len(data)

    def run(self, path: str | Path) -> None:
        import ncompress

        try:
            ncompress.decompress(self, self)
        except ValueError as error:
            damaged = InputError(f"{path}: damaged data from Unix compress ({error})")
            self._error = self._error or damaged
        if self._error:
            raise self._error


@contextmanager
def open_unpacked(path: str | Path) -> Iterator[io.BufferedReader | io.BufferedRandom]:
    """The file's bytes, unpacked if its content calls for that. Reads may raise ``GZIP_ERRORS``."""
    with Path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_size > limits.TEXT_BYTES:
            raise InputError(f"{path}: is larger than the limit of {limits.TEXT_BYTES >> 30} GiB")
        if (magic := file.peek(2)[:2]) == GZIP:
            yield io.BufferedReader(_Gunzipped(_Meter(file, path)), 1 << 16)
        elif magic == _COMPRESS:
            with tempfile.TemporaryFile() as unpacked:
                _Uncompressor(_Meter(file, path), unpacked).run(path)
                unpacked.seek(0)
                yield unpacked
        else:
            yield file
