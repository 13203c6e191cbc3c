import pytest

from asrstruct.errors import InputError
from asrstruct.text.hotwords import Hotword, as_hotwords, read_hotwords


def test_lines_are_phrases_with_optional_weights(tmp_path):
    (path := tmp_path / "hot").write_text("# names\nKaldi\n\nnew  york\t2.5\nmp3 :.5\nkaldi 3\n")
    assert read_hotwords(path) == [
        Hotword(("kaldi",), 3.0, f"{path}:6"),
        Hotword(("new", "york"), 2.5, f"{path}:4"),
        Hotword(("mp3",), 0.5, f"{path}:5"),
    ]
    assert as_hotwords(str(path)) == read_hotwords(path)


def test_every_bad_weight_is_named_with_its_line(tmp_path):
    (path := tmp_path / "hot").write_text("good\nbad -1\nboeing 747\n")
    with pytest.raises(InputError, match=r"(?s)hot:2: the weight of 'bad'.*hot:3: .*written out"):
        read_hotwords(path)


def test_python_values():
    assert as_hotwords(["a b"]) == [Hotword(("a", "b"))]
    assert as_hotwords({"a": 2}) == [Hotword(("a",), 2.0)]
    for bad in ([" "], [3], {"a": float("nan")}, {"a": "2"}):
        with pytest.raises(InputError):
            as_hotwords(bad)
