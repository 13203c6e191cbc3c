import gzip
import unicodedata

import ncompress
import pytest
from fuzzing import fuzz

from asrstruct.errors import InputError
from asrstruct.io import limits
from asrstruct.io.text import read_lines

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
    "latin-1": TEXT.encode("latin-1"),
    "unix compress": ncompress.compress(TEXT.encode("latin-1")),
    "two gzip members": b"".join(gzip.compress(x.encode(), mtime=0) for x in (TEXT[:3], TEXT[3:])),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "dos end of file": (TEXT + "\r\n\x1a").encode(),
    "decomposed": unicodedata.normalize("NFD", TEXT).encode(),
    "colour codes": TEXT.replace("\nc", "\n\x1b[32mc\x1b[0m").encode(),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "gzipped utf-16": gzip.compress(TEXT.encode("utf-16"), mtime=0),
}


def compress(data):
    """pytest would keep ncompress's own function beyond the exit, which that reports as a leak."""
    return ncompress.compress(data)


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_lines(tmp_path, form):
    (tmp_path / "text").write_bytes(SAVED[form])
    assert list(read_lines(tmp_path / "text")) == [(1, "a café"), (3, "b\tnaïve"), (4, "c")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"caf\xc3\xa9\n\nb caf\xe9\n", r"text:3: not UTF-8 text \(byte 0xE9\), though line 1 is"),
        (b"caf\xe9\n\nb caf\xc3\xa9\n", "text:1: not UTF-8 text, though line 3 is: .* mixes"),
        (b"a\ncaf\xc3", "text:2: not UTF-8 .* damaged"),
        (b"caf\xa9 noir", "text:1: not UTF-8 .* damaged"),
        (b"it\xe2\x80s", "text:1: not UTF-8 .* damaged"),
        (b"\xc3\xa9t\xe9", "text:1: not UTF-8 .* damaged"),
        (b"PK\3\4\x14\0", "text:1: not a text file, but a zip archive or an office document"),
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


WESTERN = [
    "« Où est l\u2019œuvre créée à Noël\xa0? » çà et là, un «\xa0café\xa0»… DÉJÀ ÉTÉ",
    "„Größe“ süß Straßenbahn ÄRGERNIS \u2013 5 € für 3 m², 20 °C, 5 µm",
    "¿Qué año? ¡Sí! pingüino 1º nº col·lecció",
    "informações não avô IRMÃ perché così",
    "blåbærsyltetøy Ångström hääyöaie",
    "þú þýðing óþægilegur",
]
FOREIGN = [
    ("да", "cp1251"),
    ("привет мир", "cp1251"),
    ("привет мир", "koi8-r"),
    ("καλημέρα", "cp1253"),
    ("שלום", "cp1255"),
    ("była książka", "cp1250"),
    ("příliš žluťoučký", "iso8859-2"),
    ("çal\u0131şma", "cp1254"),
    ("café crème", "mac-roman"),
    ("schön für", "cp850"),
    ("你好世界", "gbk"),
    ("こんにちは", "shift-jis"),
    ("안녕하세요", "euc-kr"),
]


@pytest.mark.parametrize("text", WESTERN)
def test_windows_1252_is_read_with_one_warning_for_a_folder(tmp_path, caplog, text):
    for name in "ab":
        (tmp_path / name).write_bytes(f"one\n{text}\n{text}".encode("cp1252"))
        assert list(read_lines(tmp_path / name)) == [(1, "one"), (2, text), (3, text)]
    (warning,) = caplog.messages
    assert "a:2: not UTF-8, so read as Windows-1252" in warning


@pytest.mark.parametrize(("text", "encoding"), FOREIGN)
def test_other_code_pages_are_refused(tmp_path, text, encoding):
    (tmp_path / "text").write_bytes(f"one\nu1 {text}\n".encode(encoding))
    with pytest.raises(InputError, match=r"text:2: not UTF-8 .* another code page; save it as"):
        list(read_lines(tmp_path / "text"))


def test_formats_known_to_use_latin_1_may_mix_it_with_utf_8(tmp_path, caplog):
    (tmp_path / "text").write_bytes(b"caf\xc3\xa9\ncaf\xc9\ncaf\xc3\xa9")
    lines = [line for _, line in read_lines(tmp_path / "text", latin1=True)]
    assert lines == ["café", "cafÉ", "café"] and not caplog.messages


@pytest.mark.parametrize("pack", [gzip.compress, compress])
def test_a_bomb_is_refused_before_its_first_line(tmp_path, pack):
    (tmp_path / "bomb").write_bytes(pack(b"a\n" * (limits.PACKING_STRETCH // 2 + 9)))
    with pytest.raises(InputError, match="bomb: unpacks to more than the limit of 200 times"):
        next(read_lines(tmp_path / "bomb"))


@pytest.mark.parametrize("pack", [gzip.compress, compress])
def test_packed_files_of_many_stretches_are_read_up_to_the_limit(tmp_path, monkeypatch, pack):
    lines = [str(number) for number in range(60_000)]
    (tmp_path / "text").write_bytes(pack("\n".join(lines).encode()))
    monkeypatch.setattr(limits, "PACKING_STRETCH", 100_000)
    assert [line for _, line in read_lines(tmp_path / "text")] == lines
    monkeypatch.setattr(limits, "TEXT_BYTES", 300_000)
    with pytest.raises(InputError, match="text: unpacks to more than the limit"):
        list(read_lines(tmp_path / "text"))


def test_limits_on_size_and_line_length(tmp_path, monkeypatch):
    (tmp_path / "text").write_text("short\n" + "long " * 20)
    monkeypatch.setattr(limits, "LINE_CHARACTERS", 50)
    with pytest.raises(InputError, match="text:2: the line is longer than the limit of 50 char"):
        list(read_lines(tmp_path / "text"))
    monkeypatch.setattr(limits, "TEXT_BYTES", 50)
    with pytest.raises(InputError, match="text: is larger than the limit"):
        next(read_lines(tmp_path / "text"))


@pytest.mark.parametrize("form", ["plain", "latin-1", "utf-16", "utf-32", "gzip", "unix compress"])
def test_fuzzed(tmp_path, form):
    (tmp_path / "text").write_bytes(SAVED[form])
    assert fuzz(tmp_path / "text", read_lines, 100)["refused"]
