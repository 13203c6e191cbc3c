import gzip
import unicodedata

import pytest

from asrstruct.errors import InputError
from asrstruct.formats.text import read_lines

TEXT = "a café\n\n  b\tnaïve \nc"
SAVED = {
    "plain": TEXT.encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "joined files with boms": TEXT.replace("\nc", "\n\ufeffc").encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-be with bom": ("\ufeff" + TEXT).encode("utf-16-be"),
    "utf-16-le without bom": TEXT.encode("utf-16-le"),
    "utf-16-be without bom": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "dos end of file": (TEXT + "\r\n\x1a").encode(),
    "decomposed": unicodedata.normalize("NFD", TEXT).encode(),
    "colour codes": TEXT.replace("\nc", "\n\x1b[32mc\x1b[0m").encode(),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "gzipped utf-16": gzip.compress(TEXT.encode("utf-16"), mtime=0),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_lines(tmp_path, form):
    (tmp_path / "text").write_bytes(SAVED[form])
    assert list(read_lines(tmp_path / "text")) == [(1, "a café"), (3, "b\tnaïve"), (4, "c")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\n\nb café\n".encode("latin-1"), r"text:3: not UTF-8 text \(byte 0xE9\)"),
        (b"one line of text\nand a zero \0 in the second\n", "text:2: .*not a text file"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-10], r"text:\d: damaged or truncated gzip"),
        (TEXT.encode("utf-16")[:-1], r"text:\d: damaged or truncated UTF-16"),
    ],
)
def test_undecodable_files_are_refused_with_line_and_cause(tmp_path, content, message):
    (tmp_path / "text").write_bytes(content)
    with pytest.raises(InputError, match=message):
        list(read_lines(tmp_path / "text"))


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        list(read_lines(tmp_path / "absent"))
    with pytest.raises(InputError, match="is a folder"):
        list(read_lines(tmp_path))
