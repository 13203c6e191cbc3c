import pytest

from asrstruct.errors import InputError
from asrstruct.text.transcripts import read_transcripts, write_transcripts


def test_round_trip_keeps_order_and_empty_transcripts(tmp_path):
    path = tmp_path / "new" / "text"
    write_transcripts(path, {"b": ["Café", "noir"], "a": []})
    assert path.read_text(encoding="utf-8") == "b Café noir\na\n"
    assert read_transcripts(path) == {"b": (1, ("Café", "noir")), "a": (2, ())}


def test_duplicates_are_collected_or_raised_together(tmp_path):
    path = tmp_path / "text"
    path.write_text("a one\na two\nb three\nb four\n")
    problems = []
    assert read_transcripts(path, problems) == {"a": (1, ("one",)), "b": (3, ("three",))}
    assert problems == [
        f"{path}:2: duplicate id 'a' (first on line 1)",
        f"{path}:4: duplicate id 'b' (first on line 3)",
    ]
    with pytest.raises(InputError) as caught:
        read_transcripts(path)
    assert caught.value.problems == problems


def test_a_missing_file_is_one_more_problem(tmp_path):
    problems = ["earlier"]
    assert read_transcripts(tmp_path / "text", problems) == {}
    assert problems == ["earlier", f"{tmp_path / 'text'}: no such file"]


def test_an_id_that_would_not_read_back_is_refused(tmp_path):
    with pytest.raises(InputError, match="'my file'"):
        write_transcripts(tmp_path / "text", {"my file": ["one"]})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "# my set\n;; notes\nu1 a, b\nu2\n",
        "id\ttext\nu1\ta, b\nu2\t\n",
        "ID;Transcript\nu1;a, b\n;\nu2;\n",
        '"u1","a, b"\n"u2",""\n',
    ],
)
def test_comments_headers_and_a_spreadsheets_cells(tmp_path, text):
    (tmp_path / "text").write_text(text)
    found = read_transcripts(tmp_path / "text")
    assert {key: words for key, (_, words) in found.items()} == {"u1": ("a,", "b"), "u2": ()}


def test_ids_may_hold_commas(tmp_path):
    (tmp_path / "text").write_text("lee,1 a\nlee,2 b\n")
    assert [*read_transcripts(tmp_path / "text")] == ["lee,1", "lee,2"]
