"""The command's counts against sclite's, utterance by utterance."""

import os
import random
import re
import shutil
import subprocess
from collections import Counter

import pytest

from asrstruct.evaluation.file_scoring import Request, score_files

PATH = f"{os.environ['PATH']}:/usr/lib/sctk/bin"
SEED, CASES = int(os.environ.get("ASRSTRUCT_FUZZ_SEED", "0")), 200
WORDS = ["a", "b", "ab", "Ab", "ba", "abc", "he's", "he", "is", "uh", "airbag", "air", "air-bag"]
GLM = """;; rules
* name "test"
* format = 'NIST1'
* copy_no_hit = 'T'
* case_sensitive = 'F'
UH => %HESITATION / [ ] __ [ ]
AIRBAG => AIR BAG / [ ] __ [ ]
BC => BA
IS => A / [HE ] __
;; INPUT_DEPENDENT_APPLICATION = "hyp"
[HE'S] => [{HE IS / HE HAS}] / [ ] __ [ ]
"""
OPTIONS = {"-D": "optional_words", "-F": "fragments", "-s": "case_sensitive"}
FLAGS = ["", "-D", "-F", "-s", "-F -D"]


def sclite(folder, script):
    """It is given limits, since some input makes it loop and take all memory."""
    if not shutil.which("sclite", path=PATH):
        pytest.skip("needs SCTK")
    command = ["sh", "-ec", f"ulimit -t 10; ulimit -v 500000; {script} -f 0 -o pra stdout"]
    return by_speaker(subprocess.check_output(command, cwd=folder, env={"PATH": PATH}, text=True))


def by_speaker(alignments):
    found = {}
    for part in alignments.split("Speaker sentences")[1:]:
        rows = [[*map(int, row.split())] for row in re.findall(r"#I\) ([\d ]+)", part)]
        right, sub, dels, ins = map(sum, zip(*rows, strict=True))
        found[part.split()[1]] = (right + sub + dels, sub, dels, ins)
    return found


def ours(reference, hypothesis, flags="", **more):
    options = {OPTIONS[flag]: True for flag in flags.split()}
    figures = score_files(Request(reference, hypothesis, by_speaker=True, **options, **more), print)
    return {
        name: (own["words"], own["sub"], own["del"], own["ins"])
        for name, own in figures["speakers"].items()
    }


def text(draw, depth=0):
    parts = []
    for word in draw.choices(WORDS, k=draw.randrange(1, 3) if depth else draw.randrange(8)):
        if depth < 2 and draw.random() < 0.15:
            ways = [
                draw.choice([text(draw, depth + 1)] * 3 + ["@"]) for _ in range(draw.randint(2, 3))
            ]
            parts.append(f"{{ {' / '.join(ways)} }}")
        else:
            marked = [f"({word})", f"{word[:2]}-", f"-{word[-2:]}", f"({word[0]}-)", f"{word};x"]
            parts.append(draw.choice([word] * 10 + marked))
    return " ".join(parts)


@pytest.fixture
def trn(tmp_path):
    draw = random.Random(SEED)
    for name in ("ref", "hyp"):
        (tmp_path / name).write_text("".join(f"{text(draw)} (s{n}-1)\n" for n in range(CASES)))
    (tmp_path / "glm").write_text(GLM)
    return tmp_path / "ref", tmp_path / "hyp"


@pytest.fixture
def timed(tmp_path):
    """Some words are centred on the end of a stretch, and some lie between or beyond them."""
    draw, stm, ctm = random.Random(SEED), [], []
    for track in ("f A", "f B", "g A"):
        for n in range(CASES // 3):
            said = "IGNORE_TIME_SEGMENT_IN_SCORING" if n % 20 == 7 else text(draw)
            end = 4 * n + draw.choice([2.7, 3.1, 3.2, 3.25, 4])
            stm.append(f"{track} s{len(stm)} {4 * n:.2f} {end:.2f} <O> {said}\n")
            for start in sorted(draw.sample(range(8), draw.randrange(7))):
                first, second = (
                    f"{track} {4 * n + start / 2:.2f} {draw.choice([0.2, 0.4, 0.5])} {word} 0.9\n"
                    for word in draw.choices(WORDS, k=2)
                )
                begin, other, close = (f"{track} * * <ALT{x}>\n" for x in ("_BEGIN", "", "_END"))
                is_choice = draw.random() < 0.1 and "he's" not in first + second
                ctm += [begin, first, other, second, close] if is_choice else [first]
    for name, content in {"ref": stm, "hyp": ctm, "glm": GLM}.items():
        (tmp_path / name).write_text("".join(content))
    return tmp_path / "ref", tmp_path / "hyp"


@pytest.mark.parametrize("flags", FLAGS)
def test_random_transcripts(tmp_path, trn, flags):
    theirs = sclite(tmp_path, f"sclite -r ref -h hyp -i spu_id {flags}")
    assert len(theirs) == CASES
    assert ours(*trn, flags) == theirs


@pytest.mark.parametrize("flags", ["", "-F -D"])
def test_random_timed_words(tmp_path, timed, flags):
    assert ours(*timed, flags) == sclite(tmp_path, f"sclite -r ref stm -h hyp ctm {flags}")


@pytest.mark.parametrize("hyphens", ["-dh", ""])
@pytest.mark.parametrize("kinds", [("trn", "trn"), ("stm", "ctm")])
def test_random_texts_under_a_glm(tmp_path, request, kinds, hyphens):
    files = request.getfixturevalue("trn" if kinds[0] == "trn" else "timed")
    for file in files:  # the filter makes text of this that crashes sclite
        file.write_text(file.read_text().replace("(he's)", "he's"))
    script = f"""csrfilt.sh {hyphens} -i {kinds[0]} -t ref glm < ref > r
        csrfilt.sh {hyphens} -i {kinds[1]} -t hyp glm < hyp > h
        sclite -r r {kinds[0]} -h h {kinds[1]} -i spu_id -F -D"""
    found = ours(*files, "-F -D", glm=tmp_path / "glm", keep_hyphens=not hyphens)
    assert found == sclite(tmp_path, script)


@pytest.mark.parametrize("flags", ["", "-F -D"])
def test_random_characters(tmp_path, trn, flags):
    for file in trn:
        file.write_text(re.sub(r"[{}/]", "", file.read_text()))
    theirs = sclite(tmp_path, f"sclite -r ref -h hyp -i spu_id -c {flags}").values()
    options = {OPTIONS[flag]: True for flag in flags.split()}
    found = score_files(Request(*trn, cer=True, **options), print)["characters"]
    assert [*found.values()][:4] == [*map(sum, zip(*theirs, strict=True))]


def test_characters_of_alternatives_cost_the_same(tmp_path, trn):
    """Ties may fall otherwise. There is no -D, with which sclite -c can loop on alternatives."""
    theirs = sclite(tmp_path, "sclite -r ref -h hyp -i spu_id -c").values()
    found = score_files(Request(*trn, cer=True), print)["characters"]
    cost = sum(4 * sub + 3 * (dels + ins) for _, sub, dels, ins in theirs)
    assert 4 * found["sub"] + 3 * (found["del"] + found["ins"]) == cost


def test_confusion_pairs(tmp_path, trn):
    sclite(tmp_path, "sclite -r ref -h hyp -i spu_id -o dtl; sclite -r ref -h hyp -i spu_id")
    report = (tmp_path / "hyp.dtl").read_text()
    theirs = {(a, b): int(n) for n, a, b in re.findall(r"(\d+) +-> +(\S+) ==> (\S+)", report)}
    found = score_files(Request(*trn, confusions=True, top=0), print)["confusions"]["sub"]
    assert len(theirs) > 50
    assert Counter({(row["ref"], row["hyp"]): row["count"] for row in found}) == Counter(theirs)


@pytest.mark.parametrize(
    ("reference", "hypothesis", "flags", "expected"),
    [
        ("tests.ref", "tests.hyp", "-F -D", "test7.pra"),
        ("stm2ctm_missing.ref.stm", "stm2ctm_missing.hyp.ctm", "", "test16_9.pra"),
    ],
)
def test_nists_own_examples(shared_data, reference, hypothesis, flags, expected):
    folder = shared_data / "formats" / "sclite"
    theirs = by_speaker((folder / expected).read_text())
    assert ours(folder / reference, folder / hypothesis, flags) == theirs
