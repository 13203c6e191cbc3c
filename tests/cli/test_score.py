import argparse
import json
import os
import shlex
import subprocess
import sys
import unicodedata
from pathlib import Path

import jiwer
import pytest
from fuzzing import fuzz

from asrstruct.cli import score
from asrstruct.errors import InputError

REFERENCES = {
    "kaldi": "al-1 the café is open\nbo-1 good night\n",
    "trn": "the café is open (al-1)\ngood night (bo-1)\n",
    "mlf": '#!MLF!#\n"*/al-1.lab"\nthe\ncafé\nis\nopen\n.\n"*/bo-1.lab"\ngood\nnight\n.\n',
    "stm": "al-1 A al 0.0 2.0 <O> the café\nal-1 A al 2.0 4.0 is open\n"
    "bo-1 A bo 0.0 2.0 good night\n",
}
HYPOTHESES = {
    "kaldi": "al-1 a café is\nbo-1 good night all\n",
    "trn": "a café is (al-1)\ngood night all (bo-1 -1234)\n",
    "mlf": '#!MLF!#\n"al-1.rec"\n0 9 a -1.5\n9 20 café\nis\n.\n"bo-1.rec"\ngood\nnight\nall\n.\n',
    "ctm": "al-1 1 0.1 0.5 a 0.9\nal-1 1 2.1 0.5 is\nal-1 1 1.0 0.5 café\n"
    "bo-1 1 0.1 0.5 good\nbo-1 1 0.6 0.5 night\nbo-1 1 1.1 0.5 all\n",
}
COUNTS = {"words": 6, "sub": 1, "del": 1, "ins": 1, "wer": 50.0}
GLM = ';; rules\n* name "x"\nALL => / [ ] __ [ ]\n[HE\'S] => [{HE IS / HE HAS}] / [ ] __ [ ]\n'
PARSER = argparse.ArgumentParser()
score.add_arguments(PARSER)


def command(*arguments):
    return score.run(PARSER.parse_args([*map(str, arguments)]))


def run(tmp_path, reference, hypothesis, *options):
    for name, text in (("ref", reference), ("hyp", hypothesis)):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return command(tmp_path / "ref", tmp_path / "hyp", *options)


@pytest.fixture
def figures(tmp_path, capsys):
    def scored(*arguments):
        assert run(tmp_path, *arguments, "--json") == 0
        out, scored.warnings = capsys.readouterr()
        return json.loads(out)

    return scored


def test_json_on_stdout_and_unmatched_ids_on_stderr(tmp_path, capsys):
    assert run(tmp_path, "u1 A B C\nu2 D\n", "u3 d\nu1 a x c e\n", "--json") == 0
    out, err = capsys.readouterr()
    counts = {"words": 4, "sub": 1, "del": 1, "ins": 1, "wer": 75.0}
    assert json.loads(out) == {**counts, "missing": ["u2"], "extra": ["u3"]}
    assert "counted as deletions: u2" in err
    assert "left unscored: u3" in err


def test_plain_output(tmp_path, capsys):
    run(tmp_path, "u1 a b c\n", "u1 a b\n")
    assert capsys.readouterr() == ("WER 33.33% (1 errors in 3 words: 0 sub, 1 del, 0 ins)\n", "")


def test_files_that_cannot_be_compared(tmp_path):
    with pytest.raises(InputError, match="no words"):
        run(tmp_path, "", "u1 a\n")
    with pytest.raises(InputError, match="2 problems"):
        run(tmp_path, "u1 a\nu1 b\n", "u1 a\nu1 b\n")


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_any_two_formats_are_told_apart(figures, reference, hypothesis):
    assert figures(REFERENCES[reference], HYPOTHESES[hypothesis]) == COUNTS
    assert not figures.warnings


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("\n", " \r\n\r\n").replace(" ", "\t"),
        lambda text: unicodedata.normalize("NFD", text),
        lambda text: "# Test set\n" + text,
        str.swapcase,
    ],
)
def test_text_as_people_save_it(figures, saved):
    for text in REFERENCES.values():
        assert figures(saved(text), HYPOTHESES["ctm"]) == COUNTS
    for text in HYPOTHESES.values():
        assert figures(REFERENCES["stm"], saved(text)) == COUNTS


def test_titles_and_semicolons(figures):
    for name in ("trn", "stm"):
        assert figures("My test set\n" + REFERENCES[name], HYPOTHESES["ctm"]) == COUNTS
        assert "ref:1: skipped as a title" in figures.warnings
    figures(*("My test set\n" + texts["kaldi"] for texts in (REFERENCES, HYPOTHESES)))
    assert "ref:1: taken as the utterance 'My'; if this line is a title" in figures.warnings
    cells = (t.replace(" ", ";").replace(".", ",") for t in (REFERENCES["stm"], HYPOTHESES["ctm"]))
    assert figures(*cells) == COUNTS


def test_kaldi_text_that_looks_like_another_format(figures):
    for text, words in [("u1 1 2 3 4 5\nu2 6 7 8 9\n", 9), ("u1 a (um)\nu2 b (um)\n", 4)]:
        assert figures(text, "u1 a\nu2 b\n")["words"] == words
    assert figures("u1 1 2 3 4\n", "u1 1 2 3 4\n")["words"] == 4
    assert figures(*["u1 1 2 3 4 oh\nu2 1 2 3 4\n"] * 2)["words"] == 9
    assert figures(*["1 2 3 4 5 (u1)\n1 2 3 4 5 (u2)\n"] * 2)["words"] == 10


def test_an_ambiguous_file_names_the_flag_that_settles_it(figures):
    texts = "u1 a (um)\nu2 b (um)\n", "u1 a (um)\nu2 c (um)\n"
    with pytest.raises(InputError, match=r"ref: may be Kaldi text or TRN.*--ref-format kaldi"):
        figures(*texts)
    assert figures(*texts, "--ref-format", "kaldi")["wer"] == 25
    timed = "f A al 0 5 hello\n", "f A 1 2 hello\n"
    with pytest.raises(InputError, match="may be times"):
        figures(*timed)
    assert figures(*timed, "--ref-format", "stm")["words"] == 1


def test_the_default_follows_the_references_format(figures):
    said, heard = "a b c d e", "x y z a b"  # sclite's costs prefer six errors to five
    assert figures(f"u1 {said}", f"{heard} (u1)")["wer"] == 100
    assert figures(f"{said} (u1)", f"u1 {heard}")["wer"] == 120
    assert figures(f"u1 {said}", f"u1 {heard}", "--alignment", "sclite")["wer"] == 120
    assert figures(f"{said} (u1)", f"u1 {heard}", "--alignment", "edit")["wer"] == 100
    assert figures("{ a / b } { c / @ } (u1)", "B (u1)")["wer"] == 0
    assert figures("u1 b", "{ a / b } (u1)")["wer"] == 0


def test_marks_without_their_option_get_a_warning(figures):
    assert figures("u1 { a / b }", "u1 b")["words"] == 5
    assert "ref:1: alternatives count as ordinary words without --align" in figures.warnings
    assert figures("(um) th- (u1)", "the (u1)")["wer"] == 100
    assert "--optional-words" in figures.warnings and "--fragments" in figures.warnings
    assert figures("(um) th- (u1)", "the (u1)", "-F", "-D")["wer"] == 0
    assert not figures.warnings


def test_case_ignored_words_and_a_glm(figures, tmp_path):
    assert figures("u1 a B", "u1 a b", "-s")["sub"] == 1
    assert figures("u1 SIL a", "u1 a sil", "--ignore", "Sil")["wer"] == 0
    assert figures("{ a / sil } b (u1)", "b (u1)", "--ignore", "sil")["wer"] == 0
    (tmp_path / "glm").write_text(GLM)
    found = figures("u1 (he's) x-ray", "u1 he has x ray all", "-D", "--glm", tmp_path / "glm")
    assert (found["words"], found["wer"]) == (4, 0)


def test_missing_and_extra_recordings(figures):
    heard = HYPOTHESES["ctm"].replace("bo-1", "cy-1")
    found = figures(REFERENCES["stm"], heard)
    assert (found["del"], found["missing"], found["extra"]) == (3, ["bo-1 A"], ["cy-1 1"])
    assert figures(REFERENCES["stm"], heard, "--skip-missing")["words"] == 4
    assert "left unscored: bo-1 A" in figures.warnings
    assert figures(REFERENCES["stm"], "")["del"] == 6


def test_character_error_rates(figures):
    found = figures(REFERENCES["kaldi"], HYPOTHESES["kaldi"].upper(), "--cer")
    said, heard = ["the café is open", "good night"], ["a café is", "good night all"]
    assert found["characters_with_spaces"]["cer"] == pytest.approx(100 * jiwer.cer(said, heard))
    assert (found["characters"]["characters"], found["characters"]["cer"]) == (22, 1000 / 22)
    marked = figures("(um) th- { a / bc } (u1)", "the bc (u1)", "--cer", "-F", "-D")
    assert marked["characters_with_spaces"]["cer"] == 0


def test_speakers_and_confusions(figures, tmp_path):
    texts = REFERENCES["kaldi"], HYPOTHESES["kaldi"]
    found = figures(*texts, "--by-speaker", "--confusions")
    assert {name: own["words"] for name, own in found["speakers"].items()} == {"al": 4, "bo": 2}
    assert found["confusions"] == {
        "sub": [{"ref": "the", "hyp": "a", "count": 1}],
        "del": [{"ref": "open", "hyp": None, "count": 1}],
        "ins": [{"ref": None, "hyp": "all", "count": 1}],
    }
    one = {"utterances": 2, "wrong_utterances": 2, **COUNTS}
    assert figures(*texts, "--by-speaker", "--speaker-field", 2)["speakers"] == {"1": one}
    (listed := tmp_path / "utt2spk").write_text("al-1 x\nBO-1 x\n")
    assert figures(*texts, "--by-speaker", "--utt2spk", listed)["speakers"] == {"x": one}
    listed.write_text("al-1 x\n")
    with pytest.raises(InputError, match="has no speaker for 'bo-1'"):
        figures(*texts, "--by-speaker", "--utt2spk", listed)


def test_a_paired_test_by_utterance_and_by_speaker(figures, tmp_path, capsys):
    def lines(words):
        return "".join(f"s{n % 2}-{n} {words}\n" for n in range(8))

    (tmp_path / "old").write_text(lines("a x"))
    arguments = lines("a b"), lines("a b"), "--against", tmp_path / "old"
    found = figures(*arguments)
    assert found["against"]["wer"] == 50
    assert found["comparison"].pop("p") == pytest.approx(2 / 2**8)
    expected = {"difference": -50, "interval": [-50, -50], "better": 8, "worse": 0, "same": 0}
    assert found["comparison"] == expected
    assert figures(*arguments, "--resample", "speakers")["comparison"]["p"] == pytest.approx(0.5)
    run(tmp_path, *arguments, "--cer", "--interval", "--by-speaker")
    out = capsys.readouterr().out
    assert "Difference -50.00 points, 95% interval -50.00 to -50.00" in out
    assert "p = 0.0078, significant" in out


@pytest.mark.parametrize(
    ("reference", "hypothesis", "cause"),
    [
        ("a (u1)\nb (u2)\nc\n", "a (u1)", r"ref:3: expected 'words \(id\)'.*--ref-format"),
        ("a (u1)", "\n{ a (u1)", "hyp:2: a '{' is not closed"),
        ("{ " * 101 + "(u1)", "a (u1)", "ref:1: alternatives are nested deeper"),
        ("u1" + " a" * 50_001, "u1" + " a" * 50_001, "ref:1: .* limit of 50,000 by 50,000"),
        ("u1 a", "u2 a", "none of its ids"),
        (HYPOTHESES["ctm"], REFERENCES["stm"], "the STM goes first"),
        (REFERENCES["stm"], HYPOTHESES["ctm"] + "f 1 0.5 -1 a", "hyp:7: expected 'file channel"),
        (REFERENCES["stm"], HYPOTHESES["ctm"] + "f 1 * * <ALT_BEGIN>", "hyp:7: .* no <ALT_END>"),
    ],
    ids=range(8),
)
def test_faults_name_their_line(figures, reference, hypothesis, cause):
    with pytest.raises(InputError, match=cause):
        figures(reference, hypothesis)


def test_a_pipe_is_read_once(tmp_path, capsys):
    (tmp_path / "ref").write_text(REFERENCES["trn"])
    out, into = os.pipe()
    os.write(into, HYPOTHESES["trn"].encode())
    os.close(into)
    command(tmp_path / "ref", f"/dev/fd/{out}", "--json")
    os.close(out)
    assert json.loads(capsys.readouterr().out) == COUNTS


@pytest.mark.parametrize(
    ("damaged", "reference", "hypothesis"),
    [
        ("ref", "kaldi", "kaldi"),
        ("ref", "trn", "mlf"),
        ("ref", "stm", "ctm"),
        ("hyp", "stm", "ctm"),
        ("hyp", "kaldi", "ctm"),
        ("glm", "trn", "ctm"),
    ],
)
def test_fuzzed(tmp_path, damaged, reference, hypothesis):
    marked = REFERENCES[reference].replace("good", "{ good / he's / @ } (um) n-")
    choice = "bo-1 1 * * <ALT_BEGIN>\nbo-1 1 2 1 he's\nbo-1 1 * * <ALT>\nbo-1 1 * * <ALT_END>\n"
    heard = HYPOTHESES[hypothesis] + choice * (hypothesis == "ctm")
    for name, text in {"ref": marked, "hyp": heard, "glm": GLM}.items():
        (tmp_path / name).write_text(text)
    options = ["-F", "-D", "--glm", tmp_path / "glm"] * (reference != "kaldi")
    options += ["--cer", "--by-speaker", "--confusions"]
    files = tmp_path / "ref", tmp_path / "hyp"
    outcomes = fuzz(tmp_path / damaged, lambda _: command(*files, *options), 80, seconds=30)
    assert outcomes.keys() == {"read", "refused"}


def test_the_manuals_example(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs" / "scoring.md").read_text(encoding="utf-8")
    session = page.split("```console\n")[1].split("```")[0]
    monkeypatch.chdir(tmp_path)
    for step in session.split("$ ")[1:]:
        typed, _, shown = step.partition("\n")
        if typed.startswith("cat "):
            Path(typed[4:]).write_text(shown)
        else:
            command(*shlex.split(typed)[2:])
            assert capsys.readouterr().out == shown


def test_scoring_loads_no_torch_and_for_small_files_no_numba(tmp_path):
    (tmp_path / "ref").write_text(REFERENCES["trn"])
    code = (
        "import sys; from asrstruct.cli.main import main;"
        "sys.exit(main('score ref ref --cer --interval'.split())"
        " or bool({'torch', 'numba'} & {*sys.modules}))"
    )
    environment = {**os.environ, "PYTHONPATH": str(Path(score.__file__).parents[2])}
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment).returncode == 0
    )


def test_stems_with_spaces_match_the_ids_that_have_underscores(tmp_path, capsys):
    references = "take_1 one\ntake_1_b two\nx y\nx_y z\n"
    assert run(tmp_path, references, "take 1 one\ntake 1 b too\nx y\nx_y z\n", "--json") == 0
    assert json.loads(capsys.readouterr().out) == COUNTS | {
        "words": 4,
        "del": 0,
        "ins": 0,
        "wer": 25,
    }
