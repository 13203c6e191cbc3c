"""The one place where the bytes of a text file become lines."""

from __future__ import annotations

import codecs
import io
import logging
import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io import limits
from asrstruct.io.code_page import foreign_word, from_windows_1252
from asrstruct.io.compressed import GZIP_ERRORS, open_unpacked

_logger = logging.getLogger(__name__)
_folders_warned_of: set[Path] = set()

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
ASCII_SPACES = " \t\n\r\f\v"
_DOS_END_OF_FILE = "\x1a"
_OTHER_KINDS = {
    b"PK\3\4": "a zip archive or an office document; unpack it, or save it as plain text",
    b"\xd0\xcf\x11\xe0": "an office document; save it as plain text",
    b"{\\rtf1": "rich text (RTF); save it as plain text",
    b"BZh91AY&SY": "packed by bzip2; unpack it",
    b"\xfd7zXZ": "packed by xz; unpack it",
    b"\x28\xb5\x2f\xfd": "packed by zstd; unpack it",
}
_ZERO_BYTE = "holds a zero byte, so this is not a text file"
_MIXED = "the file is damaged, or mixes encodings; save it as UTF-8"


def read_lines(
    path: str | Path, latin1: bool = False, verbatim: bool = False
) -> Iterator[tuple[int, str]]:
    """Yield the 1-based number and the stripped NFC text of each line that is not blank.

    The file is UTF-8, UTF-16, UTF-32 or Windows-1252 (which includes Latin-1) with any line ends,
    and may be packed by gzip or Unix compress: its content tells, not its name. Damaged UTF-8, and
    what looks like another code page, raise ``InputError``. With ``latin1``, for formats that are
    known to use it, any line that is not UTF-8 is Windows-1252, without a check or a warning.

    A ``verbatim`` line is not ``cleaned``, and is stripped of ASCII white space alone.
    """
    number, spaces = 0, ASCII_SPACES if verbatim else None
    try:
        with open_unpacked(path) as stream:
            encoding = _encoding(head := stream.peek(512)[:512])
            _require_text(head, encoding, path)
            errors = "surrogateescape" if encoding == "utf-8" else "surrogatepass"
            decoder, longest = _Decoder(path, encoding, latin1), limits.LINE_CHARACTERS
            with io.TextIOWrapper(stream, encoding, errors) as text:
                for number, line in enumerate(iter(partial(text.readline, longest + 1), ""), 1):
                    if len(line) > longest:
                        raise InputError(
                            f"{path}:{number}: the line is longer than the limit of {longest:,} "
                            "characters"
                        )
                    if not line.isascii() or "\0" in line or "\x1b" in line:
                        line = decoder.decoded(line, number)
                        line = line if verbatim else cleaned(line)
                    if line := line.rstrip(_DOS_END_OF_FILE).strip(spaces):
                        yield number, line
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder, not a file") from None
    except GZIP_ERRORS as error:
        raise InputError(f"{path}:{number + 1}: damaged or truncated gzip data ({error})") from None
    except UnicodeError:
        raise InputError(f"{path}:{number + 1}: damaged or truncated {encoding.upper()}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None


def cleaned(text: str) -> str:
    """In Unicode's composed form, and without invisible characters."""
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def final_line_ends(path: str | Path) -> int:
    """How many line ends follow the last text of a readable file: 0 if it stops in mid-line."""
    tail = b""
    with open_unpacked(path) as stream:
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


def _require_text(head: bytes, encoding: str, path: str | Path) -> None:
    for magic, kind in _OTHER_KINDS.items():
        if head.startswith(magic):
            raise InputError(f"{path}:1: not a text file, but {kind}")
    if encoding == "utf-8" and b"\0" in (head.splitlines() or [b""])[0]:
        raise InputError(f"{path}:1: {_ZERO_BYTE}")


class _Decoder:
    """Checks the lines that are not plain ASCII, and holds a file to one encoding."""

    def __init__(self, path: str | Path, encoding: str, is_lenient: bool) -> None:
        self._path, self._encoding, self._is_lenient = path, encoding, is_lenient
        self._first_utf8 = self._first_other = 0  # line numbers

    def decoded(self, line: str, number: int) -> str:
        if "\0" in line:
            raise InputError(f"{self._path}:{number}: {_ZERO_BYTE}")
        if undecoded := _UNDECODED.search(line):
            if self._encoding != "utf-8":
                raise InputError(f"{self._path}:{number}: not {self._encoding.upper()} text")
            line = self._western(line, number, ord(undecoded[0]) & 0xFF)
        elif not (line.isascii() or self._is_lenient):
            self._first_utf8 = self._first_utf8 or number
            if self._first_other:
                raise InputError(
                    f"{self._path}:{self._first_other}: not UTF-8 text, though line {number} is: "
                    f"{_MIXED}"
                )
        return line

    def _western(self, line: str, number: int, byte: int) -> str:
        western = from_windows_1252(line.encode("utf-8", "surrogateescape"))
        if self._is_lenient:
            return western
        problem = f"{self._path}:{number}: not UTF-8 text (byte 0x{byte:02X})"
        if self._first_utf8:
            raise InputError(f"{problem}, though line {self._first_utf8} is: {_MIXED}")
        if word := foreign_word(western):
            raise InputError(
                f"{problem}, and as Latin-1 or Windows-1252 it would read {word[:40]!r}: the file "
                "is damaged, or in another code page; save it as UTF-8"
            )
        if not self._first_other:
            self._first_other = number
            # Some code pages differ in a few letters only, so the guess is shown: once a folder.
            if (folder := Path(self._path).absolute().parent) not in _folders_warned_of:
                _folders_warned_of.add(folder)
                example = next((word for word in western.split() if not word.isascii()), "")
                _logger.warning(
                    "%s:%d: not UTF-8, so read as Windows-1252 (Latin-1); if %r is wrong, save "
                    "such files as UTF-8",
                    *(self._path, number, example[:40]),
                )
        return western
