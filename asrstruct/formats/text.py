"""The one place where the bytes of a text file become lines."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from asrstruct.errors import InputError

# The UTF-32 little-endian mark starts with the UTF-16 one, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\ud800-\udfff]")
# Byte-order marks, zero-width spaces and terminal colour codes.
_INVISIBLE = re.compile("[\ufeff\u200b]|\x1b\\[[0-9;]*[mK]")
_DOS_END_OF_FILE = "\x1a"


def read_lines(path: str | Path, latin1: bool = False) -> Iterator[tuple[int, str]]:
    """Yield the 1-based number and the stripped NFC text of each line that is not blank.

    The file is UTF-8, UTF-16 or UTF-32 with any line ends, and may be packed by gzip or Unix
    compress: its content tells, not its name. Anything else raises ``InputError``, since a code
    page cannot be guessed; but with ``latin1``, a line that is not UTF-8 is Latin-1.
    """
    number = 0
    try:
        with Path(path).open("rb") as file:
            stream = _unpacked(file, path)
            encoding = _encoding(stream.peek(512)[:512])
            errors = "surrogateescape" if encoding == "utf-8" else "surrogatepass"
            with io.TextIOWrapper(stream, encoding, errors) as text:
                for number, line in enumerate(text, 1):
                    if latin1 and encoding == "utf-8" and _UNDECODED.search(line):
                        line = line.encode("utf-8", errors).decode("latin-1")
                    if not line.isascii() or "\0" in line or "\x1b" in line:
                        line = _normalize(line, encoding, f"{path}:{number}")
                    if line := line.rstrip(_DOS_END_OF_FILE).strip():
                        yield number, line
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder, not a file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}:{number + 1}: damaged or truncated gzip data ({error})") from None
    except UnicodeError:
        raise InputError(f"{path}:{number + 1}: damaged or truncated {encoding.upper()}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None


def _unpacked(file: io.BufferedReader, path: str | Path) -> Any:
    if (magic := file.peek(2)[:2]) == b"\x1f\x8b":
        return gzip.GzipFile(fileobj=file)
    if magic != b"\x1f\x9d":
        return file
    import ncompress

    try:
        return io.BufferedReader(io.BytesIO(ncompress.decompress(file.read())))  # type: ignore[type-var]
    except ValueError as error:
        raise InputError(f"{path}: damaged data from Unix compress ({error})") from None


def final_line_ends(path: str | Path) -> int:
    """How many line ends follow the last text of a readable file: 0 if it stops in mid-line."""
    tail = b""
    with Path(path).open("rb") as file:
        stream = _unpacked(file, path)
        while block := stream.read(1 << 20):
            tail = (tail + block)[-256:]
    ending = tail[len(tail.rstrip(b"\0\x1a \t\r\n")) :]
    return ending.count(b"\n") or ending.count(b"\r")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by the zero high bytes of its ASCII characters.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) <= max(even, odd) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _normalize(line: str, encoding: str, where: str) -> str:
    if "\0" in line:
        raise InputError(f"{where}: holds a zero byte, so this is not a text file")
    if match := _UNDECODED.search(line):
        byte = f" (byte 0x{ord(match[0]) & 0xFF:02X})" if encoding == "utf-8" else ""
        raise InputError(f"{where}: not {encoding.upper()} text{byte}; save the file as UTF-8")
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", line))
