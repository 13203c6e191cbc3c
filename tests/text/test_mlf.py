import pytest
from fuzzing import fuzz

from asrstruct.errors import InputError
from asrstruct.text.mlf import read_mlf

SAMPLE = r"""#!MLF!#
"*/plain.lab"
one
2
'EM
.
"C:\data\timed.rec"
0 100 \'em -1.5
100 200 7 -2e3
200 300 "new york"
///
0 300 other
.
"/data/caf\303\251.lab"
caf\303\251
.
"levels.rec"
0 10 w -1.0 ONE -3.0
10 20 n -2.0
20 30 t -1.0 TWO
.
"*/empty.lab"
.
"""


def test_labels_without_times_scores_or_escapes(tmp_path):
    (tmp_path / "mlf").write_text(SAMPLE)
    assert read_mlf(tmp_path / "mlf") == {
        "plain": (2, ("one", "2", "'EM")),
        "timed": (7, ("'em", "7", "new york")),
        "café": (14, ("café",)),
        "levels": (17, ("ONE", "TWO")),
        "empty": (22, ()),
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("u1 a b", "has no '#!MLF!#' line"),
        ('#!MLF!#\n"*/a.lab"\nx', ":2: the file ends before"),
        ('#!MLF!#\n"*/a.lab"\nx\n"*/b.lab"\n.', ":4: the entry on line 2 has no closing"),
        ('#!MLF!#\n"a.lab"\nx\n"b.lab"\n.', ":4: the entry on line 2 has no closing"),
        ('#!MLF!#\n"*/a.lab"\n.\n"x/a.rec"\n.', ":4: duplicate id 'a'"),
        ('#!MLF!#\n"*" -> "labels"', ":2: points to labels in other files"),
        ('#!MLF!#\n"*/a*.lab"\n.', ":2: .* fits many files"),
        ("#!MLF!#\n0 100 a\n.", ":2: expected a name"),
    ],
)
def test_faults_name_their_line(tmp_path, text, cause):
    (tmp_path / "mlf").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_mlf(tmp_path / "mlf")


def test_real_files(shared_data):
    words = read_mlf(shared_data / "formats/mlf/words_crlf.mlf")
    assert (len(words), words["0_01"]) == (200, (2, ("SIL", "ZERO", "SIL")))
    heard = read_mlf(shared_data / "formats/mlf/hvite_rec.mlf")
    assert (len(heard), heard["hai2"][1]) == (10, ("sil", "sil", "sil", "hai", "sil"))


def test_fuzzed(tmp_path):
    (tmp_path / "mlf").write_text(SAMPLE)
    assert fuzz(tmp_path / "mlf", read_mlf).keys() == {"read", "refused"}
