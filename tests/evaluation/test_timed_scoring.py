import os
import random
import re
import shutil
import subprocess

import pytest

from asrstruct.errors import InputError
from asrstruct.evaluation.nist_alignment import Network, align
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.evaluation.timed_scoring import TimedReference
from asrstruct.evaluation.word_errors import ErrorCounts
from asrstruct.text.glm import Rewriter, read_glm
from asrstruct.text.timed.stm_ctm import read_stm, read_uem

GLM = """;; rules
* name "test"
* format = 'NIST1'
* copy_no_hit = 'T'
* case_sensitive = 'F'
UH => %HESITATION / [ ] __ [ ] ;; a comment
AIRBAG => AIR BAG / [ ] __ [ ]
COLOUR => COLOR
FALKNER => FAULKNER / [WILLIAM ] __
;; INPUT_DEPENDENT_APPLICATION = "ctm"
[HE'S] => [{HE IS / HE HAS}] / [ ] __ [ ]
"""
WORDS = ["he", "is", "has", "air", "bag", "airbag", "air-bag", "colours", "colors", "uh", "he's"]


def counts(reference, hypothesis):
    return align(Network(reference), Network(hypothesis)).counts


def test_alternatives_optional_words_and_fragments():
    assert counts("a { b c / d / @ } e", "a e") == ErrorCounts(2)
    assert counts("a {b c/d} e", "a b x e") == ErrorCounts(4, sub=1)
    assert counts("(um) th- -ing and/or", "this ring and/or") == ErrorCounts(4)
    assert counts("", "a") == ErrorCounts(ins=1)
    assert Network("(um) { a b / c } { @ / d } e").plain == ("a", "b", "e")


def test_rules_follow_their_context_and_their_kind_of_file(tmp_path):
    (tmp_path / "glm").write_text(GLM)
    rules, text = read_glm(tmp_path / "glm"), "he's (uh airbag) william falkner falkner x-ray ex-"
    rest = "(%HESITATION) (AIR) (BAG) WILLIAM FAULKNER FALKNER X RAY EX-"
    assert Rewriter(rules, "stm", "ref")(text) == f"HE'S {rest}"
    assert Rewriter(rules, "ctm", "hyp")(text) == f"{{HE IS / HE HAS}} {rest}"


def test_an_optional_word_of_a_reference_may_be_given_alternatives(tmp_path):
    (tmp_path / "glm").write_text("OK => {OK / OKAY} / [ ] __ [ ]\n")
    (tmp_path / "stm").write_text("f 1 s 0 2 (ok) go\nf 1 s 2 4 (ok) stop\n")
    reference = TimedReference(read_stm(tmp_path / "stm"), read_glm(tmp_path / "glm"))
    heard = [RecognisedWord("okay", 0, 1), RecognisedWord("go", 1, 2), RecognisedWord("stop", 3, 4)]
    assert [line.counts for line in reference.score({"f": heard})] == [ErrorCounts(2)] * 2


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_glm, "A => B\nA B", r":2: expected 'A => B"),
        (read_stm, ";; x\nf 1 s 2 1 a", r":2: expected 'file channel speaker start end'"),
        (read_uem, "f 1 nan 3", r":1: expected 'file channel start end'"),
        (
            lambda p: [*TimedReference(read_stm(p), []).score({})],
            "f 1 s 0 1 { a",
            ":1: a '{' is not",
        ),
    ],
)
def test_faults_name_their_line(tmp_path, read, text, cause):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "file")


def test_counts_equal_those_of_nists_filter_and_sclite(tmp_path):
    path = f"{os.environ['PATH']}:/usr/lib/sctk/bin"
    if not shutil.which("sclite", path=path):
        pytest.skip("needs SCTK")
    draw, stm, heard = random.Random(0), [], []

    def token():
        a, b, c = draw.choices(WORDS, k=3)
        forms = [a, a, a, a, f"({a})", f"{{ {a} / {b} {c} }}", f"{{ {a} / @ }}", f"{a[:2]}-"]
        return draw.choice(forms)

    for n in range(400):
        text = " ".join(token() for _ in range(draw.randrange(7)))
        text = "IGNORE_TIME_SEGMENT_IN_SCORING" if n % 50 == 7 else text
        stm.append(f"f 1 s {4 * n}.00 {4 * n + 3}.13 <O,F{n % 3}> {text}\n")
        starts = sorted(draw.sample(range(8), draw.randrange(7)))
        heard += [
            RecognisedWord(draw.choice(WORDS), 4 * n + s / 2, 4 * n + s / 2 + 0.4) for s in starts
        ]
    (tmp_path / "stm").write_text("".join(stm))
    (tmp_path / "glm").write_text(GLM)
    (tmp_path / "ctm").write_text("".join(f"f 1 {a:.2f} {b - a:.2f} {w}\n" for w, a, b in heard))
    script = """csrfilt.sh -i stm -t ref -dh glm < stm > r
        csrfilt.sh -i ctm -t hyp -dh glm < ctm > h
        sclite -r r stm -h h ctm -F -D -o pra stdout"""
    output = subprocess.check_output(["sh", "-ec", script], cwd=tmp_path, env={"PATH": path})
    theirs = [
        ErrorCounts(int(right) + int(sub) + int(dels), int(sub), int(dels), int(ins))
        for right, sub, dels, ins in re.findall(rb"#I\) (\d+) (\d+) (\d+) (\d+)", output)
    ]
    ours = TimedReference(read_stm(tmp_path / "stm"), read_glm(tmp_path / "glm")).score(
        {"f": heard}
    )
    assert len(theirs) == 392
    assert [line.counts for line in ours] == theirs
