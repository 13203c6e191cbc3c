"""Kaldi's archives of matrices (``.ark``) and their indices (``.scp``).

Only numbers are read: no command in an index is run, and nothing is unpickled.
"""

from __future__ import annotations

import codecs
import gzip
import mmap
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from asrstruct.errors import InputError
from asrstruct.io.atomic import atomic_file
from asrstruct.io.code_page import decode_word
from asrstruct.io.compressed import GZIP, GZIP_ERRORS, open_unpacked
from asrstruct.io.path_lookup import resolve_path
from asrstruct.io.text import read_lines
from asrstruct.lattice.io.kaldi_matrix import Buffer, encode, locate

_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_KEY = re.compile(rb"\s*(\S*)\s?")
_ARCHIVE = re.compile(rb"\s*\S+\s(\0B|\s*\[)")
_RANGE = r"(?:(\d{1,18}):(\d{1,18})|:)"
_LOCATION = re.compile(rf"(.+?)(?::(\d{{1,18}}))?(?:\[{_RANGE}(?:,{_RANGE})?\])?")


class _Place(NamedTuple):
    file: Path
    offset: int
    origin: str = ""
    part: tuple[slice, ...] = ()


class MatrixArchive(Mapping[str, NDArray]):
    """The matrices of an archive or an index, by key. Each is read when it is asked for.

    Archives may be binary, compressed or text, and gzipped; the latest gzipped one is held in
    memory. Double matrices are float64 and all others float32. An index's relative paths start at
    its own folder. Truncated data, NaN and +inf raise ``InputError`` with the file and the key.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).absolute()
        self._unzipped: dict[Path, bytes] = {}
        self._places: dict[str, _Place] = {}
        data = self._contents(self.path)
        start = len(codecs.BOM_UTF8) if data[:3] == codecs.BOM_UTF8 else 0
        is_archive = _ARCHIVE.match(data, start) or self.path.name.endswith((".ark", ".ark.gz"))
        for key, place in self._scan(data, start) if is_archive else self._index():
            if self._places.setdefault(key, place) is not place:
                raise InputError(f"{place.origin or self.path}: duplicate key '{key}'")
        if not self._places:
            raise InputError(f"{self.path}: the file holds no matrices")

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def __getitem__(self, key: str) -> NDArray:
        file, offset, origin, part = self._places[key]
        prefix = f"{origin}: " if origin else ""
        try:
            matrix = locate(self._contents(file), offset)[1]()
            return _checked(_part(matrix, part))
        except InputError as error:
            raise InputError(f"{prefix}{error}, for '{key}'") from None
        except ValueError as error:
            raise InputError(f"{prefix}{file}: '{key}': {error}") from None

    def _contents(self, path: Path) -> Buffer:
        if path in self._unzipped:
            return self._unzipped[path]
        try:
            with path.open("rb") as file:
                head = file.peek(2)[:2]
                if head not in (GZIP, *_UTF16_MARKS):
                    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if head else b""
            if head == GZIP:
                with open_unpacked(path) as unpacked:
                    data = unpacked.read()
            else:
                data = "\n".join(line for _, line in read_lines(path)).encode()
            self._unzipped = {path: data}
            return data
        except GZIP_ERRORS as error:
            raise InputError(f"{path}: damaged or truncated gzip data ({error})") from None
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None

    def _scan(self, data: Buffer, position: int) -> Iterator[tuple[str, _Place]]:
        while (match := _KEY.match(data, position)) and match[1]:
            try:
                key = unicodedata.normalize("NFC", decode_word(match[1]))
                position = locate(data, match.end())[0]
            except UnicodeDecodeError:
                raise InputError(f"{self.path}: the key at byte {position} is not UTF-8") from None
            except ValueError as error:
                raise InputError(f"{self.path}: {repr(match[1][:80])[1:]}: {error}") from None
            yield key, _Place(self.path, match.end())

    def _index(self) -> Iterator[tuple[str, _Place]]:
        folder, files = self.path.parent, {}
        for number, line in read_lines(self.path):
            origin, (key, *rest) = f"{self.path}:{number}", line.split(maxsplit=1)
            match = _LOCATION.fullmatch("".join(rest))
            if not match:
                raise InputError(f"{origin}: expected a key and a place such as feats.ark:12")
            if match[1].endswith("|") or match[1].startswith("|"):
                raise InputError(
                    f"{origin}: '{key}' comes from a command, and commands are not run; "
                    "write its output to an archive with copy-feats"
                )
            if match[1] not in files:
                files[match[1]] = resolve_path(match[1], folder)
            part = tuple(
                slice(int(first), int(last) + 1) if first else slice(None)
                for first, last in (match.group(3, 4), match.group(5, 6))
            )
            ranged = match[3] or match[5]
            yield key, _Place(files[match[1]], int(match[2] or 0), origin, part if ranged else ())


def write_matrices(
    path: str | Path,
    matrices: Mapping[str, ArrayLike] | Iterable[tuple[str, ArrayLike]],
    scp: str | Path | None = None,
) -> None:
    """Write a binary archive, gzipped if its name ends in ``.gz``, and its index to ``scp``.

    Float64 matrices and vectors stay so, and all others become float32. The index holds the
    archive's absolute path, so that Kaldi finds it from any folder.
    """
    path, offsets = Path(path), {}
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    if scp is not None and opener is gzip.open:
        raise InputError(f"{path}: Kaldi cannot follow an index into a gzipped archive")
    try:
        with ExitStack() as stack:
            index = None if scp is None else stack.enter_context(atomic_file(Path(scp)))
            file = stack.enter_context(opener(stack.enter_context(atomic_file(path)), "wb"))
            for key, values in matrices.items() if isinstance(matrices, Mapping) else matrices:
                if key.split() != [key] or key in offsets:
                    raise InputError(f"{path}: '{key}': keys must be distinct, and have no spaces")
                file.write(f"{key} ".encode())
                offsets[key] = file.tell()
                file.write(_encoded(values, f"{path}: '{key}'"))
            if index is not None:
                lines = (f"{key} {path.absolute()}:{offset}\n" for key, offset in offsets.items())
                index.write_text("".join(lines), encoding="utf-8", newline="\n")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from None


def _encoded(values: ArrayLike, where: str) -> bytes:
    matrix = np.asarray(values)
    try:
        if matrix.ndim not in (1, 2):
            raise ValueError(f"a matrix or a vector is needed, not the shape {matrix.shape}")
        return encode(_checked(matrix if matrix.dtype == np.float64 else matrix.astype(np.float32)))
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None


def _part(matrix: NDArray, part: tuple[slice, ...]) -> NDArray:
    # Kaldi lets a range of rows run up to three past the end, for times that were rounded.
    for axis, size, slack in zip(part, matrix.shape, (3, 0), strict=False):
        if axis.stop and not (axis.start < min(axis.stop, size) and axis.stop <= size + slack):
            raise ValueError(f"the range {axis.start}:{axis.stop - 1} does not fit {matrix.shape}")
    return matrix[part[: matrix.ndim]]


def _checked(matrix: NDArray) -> NDArray:
    """-inf passes, as the logarithm of zero."""
    if not (matrix < np.inf).all():
        place = tuple(np.argwhere(~(matrix < np.inf))[0].tolist())
        raise ValueError(f"holds {'NaN' if np.isnan(matrix[place]) else '+inf'} at {place}")
    return matrix
