import gzip

import pytest

from asrstruct.cli.main import main
from asrstruct.search import estimate_ngram, read_arpa, write_arpa

TEXT = [["call", "home"], ["call", "work", "now"], ["call", "home"]]


@pytest.fixture(autouse=True)
def texts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "one").write_text("call home\n\n<s> CALL work now </s>\n")
    (tmp_path / "two").write_bytes(gzip.compress(b"call\thome\r\n"))
    (tmp_path / "kaldi").write_text("u1 call home\nu2 call work now\nu3 call home\n")
    (tmp_path / "words").write_text(";;; note\n<eps> 0\nWork W\nwork(2) V\n<s>\n#0 3\nnever\n")
    (tmp_path / "ids").write_text("u1\nu2 <s> </s>\n")
    (tmp_path / "empty").touch()
    (tmp_path / "latin").write_bytes(b"call\ncaf\xc3\n")


@pytest.mark.parametrize(
    ("arguments", "order", "words", "unknown"),
    [
        ("one two", 3, None, 0),
        ("kaldi --ids --order 2", 2, None, 0),
        ("one two --max-words 2", 3, ["call", "home"], 2),
        ("one two --vocabulary words", 3, ["Work", "never"], 6),
    ],
)
def test_writes_the_model_of_the_text(tmp_path, capsys, arguments, order, words, unknown):
    assert main(["estimate-lm", *arguments.split(), "-o", "new/lm.gz"]) == 0
    write_arpa("expected", estimate_ngram(TEXT, order, words))
    written = gzip.decompress((tmp_path / "new/lm.gz").read_bytes())
    assert written == (tmp_path / "expected").read_bytes()
    assert f"from 7 words of text, of which {unknown} (" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("one absent -o lm", "absent: no such file"),
        ("empty -o lm", "empty: no words"),
        ("ids --ids -o lm", "ids: no words"),
        ("latin -o lm", "latin:2: not UTF-8"),
        ("one --vocabulary empty -o lm", "empty: has no words"),
        ("one --order 1000000 -o lm", "at most 999"),
        ("one -o one", "would be overwritten"),
        ("one -o .", "is a folder"),
    ],
)
def test_bad_input(tmp_path, capsys, arguments, message):
    assert main(["estimate-lm", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "lm").exists()


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("Call home, now!\n“Call [door slams]”", [], ["call", "[door_slams]", "home", "now"]),
        ("Call home, now!", ["--keep-punctuation"], ["Call", "home,", "now!"]),
        ("GET 'EM A. B.", [], ["'EM", "A.", "B.", "GET"]),
        ("ILIK İLİK", [], ["ilik", "\u0131l\u0131k"]),
        ("die Maße der Masse.", [], ["der", "die", "masse", "maße"]),
    ],
)
def test_prose_is_normalised_as_in_training(tmp_path, text, flags, words):
    (tmp_path / "text").write_text(text, encoding="utf-8")
    assert main(["estimate-lm", "text", "-o", "lm.arpa", *flags]) == 0
    assert read_arpa("lm.arpa").words == words
