"""Reading lattices from a file of either format, or from a folder of such files."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.compressed import GZIP_ERRORS, open_unpacked
from asrstruct.io.text import read_lines
from asrstruct.lattice.io.kaldi import SCALES_SUFFIX, read_kaldi_lattices, read_symbol_table
from asrstruct.lattice.io.slf import read_all_slf
from asrstruct.lattice.lattice import Lattice

_SLF_LINE = re.compile(r"#|[A-Za-z]+=")
_KEY_AND_FST_MARK = re.compile(rb"(\S+ )?(\0B)?\xd6\xfd\xb2\x7e")


def read_lattices(
    path: str | Path,
    *,
    words: str | Path | Mapping[int, str] | None = None,
    frame_shift: float = 0.01,
) -> Iterator[Lattice]:
    """Each lattice of an SLF file, a Kaldi text archive or a folder of them, gzipped or not.

    Args:
        path: its content tells the format. A folder's files are read in the order of their names,
            except for hidden files, symbol tables (``*words.txt``) and ``*.scales.txt``.
        words: for Kaldi, the symbol table or its file; by default ``<path>.words.txt``, if any.
        frame_shift: for Kaldi, the seconds that one entry of an alignment lasts.
    """
    table = read_symbol_table(words) if isinstance(words, str | Path) else words
    for file in _files(Path(path)):
        if _is_slf(file):
            yield from read_all_slf(file)
        else:
            yield from read_kaldi_lattices(file, table, frame_shift)


def are_all_slf(paths: Iterable[str | Path]) -> bool:
    """Whether these files and folders can be read, and hold no Kaldi lattices."""
    try:
        return all(_is_slf(file) for path in paths for file in _files(Path(path).expanduser()))
    except InputError:
        return False


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    try:
        files = sorted(file for file in path.iterdir() if not file.is_dir())
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    others = ("words.txt", SCALES_SUFFIX)
    files = [file for file in files if file.name[0] != "." and not file.name.endswith(others)]
    if not files:
        raise InputError(f"{path}: the folder holds no lattice files")
    return files


def _is_slf(path: Path) -> bool:
    try:
        return bool(_SLF_LINE.match(next(read_lines(path), (0, ""))[1]))
    except InputError:
        head = b""
        with suppress(OSError, *GZIP_ERRORS), open_unpacked(path) as file:
            head = file.read(512)
        if _KEY_AND_FST_MARK.match(head):
            raise InputError(
                f"{path}:1: a binary Kaldi archive; make it text with lattice-copy ark:IN ark,t:OUT"
            ) from None
        raise
