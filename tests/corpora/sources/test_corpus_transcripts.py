import pytest

from asrstruct.corpora.sources.broadcast_sgml import read_broadcast, spoken_words
from asrstruct.corpora.sources.wsj_dot import read_dot
from asrstruct.errors import InputError


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("the _U_N met in ^Oslo.", "THE U. N. MET IN OSLO"),
        (
            "{lip smack} so [door slam] ((maybe)) +nucular+ **frindle** @Smyth",
            "SO MAYBE NUCULAR FRINDLE SMYTH",
        ),
        ("%uh, th- the _C_I_A's _M_Ps", "%UH TH- THE C. I. A.'S M. P.'S"),
        (
            "Mr. O'Neil's well-known U.S. caf\xe9 -- isn't it?",
            "MR. O'NEIL'S WELL KNOWN U. S. CAF\xc9 ISN'T IT",
        ),
        ("so am I. U. S.'s", "SO AM I U. S.'S"),
    ],
)
def test_markup_is_taken_out_of_broadcast_text(text, words):
    assert " ".join(spoken_words(text)) == words


def test_turns_are_split_at_their_marks(tmp_path):
    (tmp_path / "show").write_bytes(
        b'<TURN speaker="Ann B" startTime=1 endTime=9>\r\n'
        b"<time sec=1>caf\xe9 <comment>sic</comment>\r\n"
        b"<time sec=2>\n<overlap startTime=2 endTime=3>two\n"
        b"<time sec=3>three</overlap>\n<time sec=4>\n"
        b'<time sec=5><comment text="x">five <unclear>maybe</unclear>\n<time sec=7>(( )) seven\n'
        b"<turn speaker=b startTime=9 endTime=10>never closed"
    )
    assert [(*p[:3], p.text.split(), p.usable) for p in read_broadcast(tmp_path / "show")] == [
        ("Ann B", 1, 2, ["caf\xe9"], True),
        ("Ann B", 2, 3, ["two"], False),
        ("Ann B", 3, 4, ["three"], False),
        ("Ann B", 5, 7, ["five", "maybe"], True),
        ("Ann B", 7, 9, ["((", "))", "seven"], False),
        ("b", 9, 10, ["never", "closed"], True),
    ]
    (tmp_path / "show").write_text("\n<Segment S_time=soon E_time=2>")
    with pytest.raises(InputError, match="show:2: this tag needs a time in s_time="):
        read_broadcast(tmp_path / "show")


def test_dot_files(tmp_path):
    (path := tmp_path / "a.dot").write_text(
        r"[tongue_click] Mr\. Oak didn\'t <sell> se(ll)- *sell* . "
        r"!so: \%PERCENT \!EXCLAMATION\-POINT [<door] (4X0C0201)"
    )
    words = "MR. OAK DIDN'T SELL SE- SELL SO PERCENT !EXCLAMATION-POINT"
    assert read_dot(path) == {"4x0c0201": (tuple(words.split()), f"{path}:1")}
    path.write_text("no id")
    with pytest.raises(InputError, match=r"a.dot:1: expected 'words \(id\)'"):
        read_dot(path)


def test_single_quotes_and_a_tag_that_is_cut_off(tmp_path):
    (tmp_path / "show").write_text("<turn speaker='Ann B' startTime='1' endTime=2>yes\n")
    assert read_broadcast(tmp_path / "show")[0][:3] == ("Ann B", 1, 2)
    (tmp_path / "show").write_text("<turn startTime=1 endTime=2>\nyes <time se")
    with pytest.raises(InputError, match="show:2: no '>' closes this tag"):
        read_broadcast(tmp_path / "show")


def test_a_repeated_id_in_a_dot_file_is_reported(tmp_path, caplog):
    (tmp_path / "a.dot").write_text("one (4x0c0201)\ntwo (4X0C0201)")
    assert read_dot(tmp_path / "a.dot")["4x0c0201"][0] == ("TWO",)
    assert "a.dot:2: replaces 4x0c0201 of" in caplog.text
