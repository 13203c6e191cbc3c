"""``asrstruct score`` on the files that people have."""

# ruff: noqa: RUF001
import json
from pathlib import Path

import pytest
from fuzzing import fuzz

from asrstruct.cli.main import main
from asrstruct.evaluation.file_scoring import Request, score_files
from asrstruct.lattice.confusion import TimedWord
from asrstruct.system.transcript import Alternative, Transcript

HYP = "u1 one two\nu2 say bye now\n"
TABLES = [
    'u1\t"one, two"\nu2\t"say ""hi"" now"',
    '"u1","one two"\n"u2","say hi\nnow"',
    "u1\tone two\t0.9\nu2\tsay hi now\t0.8",
    "u1\tann\tone two\nu2\tbob\tsay hi now",
    "u1,one two,s1\nu2,say hi now,s2",
    "u1|1 2|one two\nu2|Say hi now.|say hi now",
    "u1|One, two!\nu2|Say hi now.",
    'Results\n\nspeaker;Utt ID;Text;notes\nann;u1;one two;a b c\nbob;u2;"say; hi now";',
    'client_id\tpath\tsentence\tage\nx\tclips/u1.mp3\t"One two\t\ny\tclips/u2.mp3\tSay hi" now\t20',
    "id,file,text\n7,a/u1.wav,one, two\n8,a/u2.wav,say hi now",
    "id,text,seconds\nu1,one two,1.5\nu2,say hi now,2\nTotal,,3.5",
    "speaker,reference\nann,one two\nbob,say hi now",
    '{"audio_filepath": "/d/u1.wav", "text": "one two"}\n{"id": "u2", "text": "say hi now"}',
    '// exported\n[\n{"id": "u1", "text": "one two"},\n{"id": "u2", "text": "say hi now"}\n]',
]


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    """(errors, words), or the message of a refusal."""
    monkeypatch.chdir(tmp_path)

    def run(reference, hypothesis, flags=""):
        Path("ref").write_text(reference, encoding="utf-8")
        Path("hyp").write_text(hypothesis, encoding="utf-8")
        status = main(["score", "ref", "hyp", "--json", *flags.split()])
        out, run.warnings = capsys.readouterr()
        if status:
            return run.warnings
        found = json.loads(out)
        return found["sub"] + found["del"] + found["ins"], found["words"]

    return run


@pytest.mark.parametrize(
    ("reference", "hypothesis", "counts"),
    [
        ("please call the office", "please call the offers", (1, 4)),
        ("the cat\nthe dog\na cow", "a cat\nthe dog\na cow", (1, 6)),
        ("good day\nsee you\n", "could day\nsee you\n", (1, 4)),
        ("so long\nso far\nno more\n", "so long\n\nno more\n", (2, 6)),
        ("so long\nso far\n", "so long\n\n", (2, 4)),
        ("so long\n\nso far\n", "so long\noh\nso far\n", (1, 4)),
        ("so long\n\nso far\n", "so long\nso far\n", (0, 4)),
        ("ann one\nbob two\ncy three", "ann one\nbob to\ncy three", (1, 3)),
        ("ann one\nbob two", "bob to\nann one", (1, 2)),
        ("ann\tone", "ann won", (1, 1)),
        ("take one\ntake_2 two", "take one\ntake 2 two", (0, 2)),
        ("take one\ntake 2\ttwo".replace("take one", "take\tone"), "take 2 to\ntake one", (1, 2)),
        ("take one\ntake 2 two", "take_2 two\ntake one", (0, 2)),
        ("path,text\nann/1.wav,one\nbob/1.wav,two", "bob-1 two\nann-1 won", (1, 2)),
        ("path,text\nmy take.wav,one", "my take one", (0, 1)),
    ],
)
def test_lines_are_paired_with_or_without_ids(score, reference, hypothesis, counts):
    assert score(reference, hypothesis) == counts


def test_what_is_ambiguous_names_the_flag_that_settles_it(score):
    assert score("ann one", "ann won") == (1, 2)
    assert "--ref-format kaldi" in score.warnings
    assert score("ann one", "ann won", "--ref-format kaldi") == (1, 1)
    assert "it has 1 with words and ref has 2" in score("so long\nso far\n", "so long\n")
    assert "plain is for lines without ids" in score("one two\nsay hi now", HYP)
    assert score("one two\nsay hi now", HYP, "--ref-format plain") == (1, 5)
    both = "u1\tone two\ta b\nu2\tsay hi now\tc d"
    assert "column 2 or 3; give --ref-column N" in score(both, HYP)
    assert score(both, HYP, "--ref-column 2") == (1, 5)
    assert score("id,said\nu1,one\nu2,say bye now", HYP, "--ref-column said") == (1, 4)
    assert "ref:1: none of id, seconds is 'text'" in score("id,seconds\nu1,1.5\nu2,2.0", HYP)
    assert "ref:2: 4 cells under a header of 3" in score("id,text,n\nu1,one, two,1", HYP)


@pytest.mark.parametrize("table", TABLES)
def test_tables_give_their_text_alone(score, table):
    assert score(table, HYP) == (1, 5)
    assert fuzz(Path("ref"), lambda path: score_files(Request(path, Path("hyp")), len), 40)["read"]


def test_one_table_may_hold_both_sides(score):
    both = '{"audio_filepath": "a.wav", "text": "one two", "pred_text": "one"}'
    assert score(both, both) == (1, 2)


@pytest.mark.parametrize("form", ["text", "nbest", "ctm", "json", "srt", "vtt"])
def test_whatever_transcribe_prints_is_a_hypothesis(score, form):
    words = (TimedWord("one", 0.1, 0.4, 0.9), TimedWord("too", 3.0, 3.5, 0.8))
    others = (Alternative("one too", -1.5), Alternative("one two", -2.0)) * (form == "nbest")
    printed = Transcript(words, others).formatted("text" if others else form, "take 2")
    assert score("take_2 one two", printed) == (1, 2)
    assert fuzz(Path("hyp"), lambda path: score_files(Request(Path("ref"), path), len), 40)["read"]


@pytest.mark.parametrize(
    ("reference", "hypothesis", "flags", "counts"),
    [
        ("die maße", "die masse", "", (1, 2)),
        ("die maße", "die masse", "--alignment sclite", (1, 2)),
        ("DIE STRASSE", "die straße", "", (0, 2)),
        ("İki ILIK", "iki ılık", "", (0, 2)),
        ("İKİ ILIK", "iki ilik", "", (1, 2)),
        ("I saw İzmir", "i saw izmir", "", (0, 3)),
        ("ΟΔΟΣ", "οδός", "", (0, 1)),
        ("Yes, please—now.", "yes please now", "", (0, 3)),
        ("Yes, please.", "yes please", "-s", (1, 2)),
        ("Yes, please.", "yes please", "--keep-punctuation", (2, 2)),
        ("नमस्ते दुनिया। [door slams]", "नमस्ते दुनिया", "", (1, 3)),
        ("get 'em a. b.", "get em a b.", "", (2, 4)),
    ],
)
def test_text_is_normalised_as_in_training(score, reference, hypothesis, flags, counts):
    assert score(f"u1 {reference}", f"u1 {hypothesis}", flags) == counts
