"""``asrstruct report`` on folders that hold only results and transcripts."""

import json
import random
import subprocess
import sys

import pytest
from run_folders import write_folder, wrong
from runs import call

MARKUP = "<img/src=x>&amp;{{7*7}}"
DETAILS = {
    "epoch": 1,
    "dev_wer_by_epoch": [9.0, 8.0, 8.5],
    "solver": [{"errors": 40}, {"errors": 30}],
    "gain": {"percent": 50.0, "low": 10.0, "high": 90.0},
    "expert": "gmm",
    "expert_gain": {"percent": 12.5, "low": -1.0, "high": 20.0},
    "sweeps": [{"experts": 1, "objective": 5.0}, {"experts": 2, "objective": 4.0}],
    "experts": [{"babble 5 dB": 3, MARKUP: 1}, {"car 0 dB": 2}],
}
BINS = [{"words": 4, "confidence": 0.55, "right": 0.5}, {"words": 16, "confidence": 1, "right": 1}]
JUDGED = {"words": 20, "wrong": 2, "nce": 0.5678, "ece": 0.01, "bins": BINS}
JUDGED["posteriors"] = {"nce": None, "ece": 0.1, "bins": BINS[1:]}
CONFIDENCE = {"dev": {"words": 70, "wrong": 9}, "all": JUDGED, "sets": {"test": JUDGED}}


def make(folder, errors=2, config="name: toy\n"):
    systems = {"gmm": {"test": wrong(4, 20)}, "gmm+mix": {"test": wrong(errors, 20)}}
    write_folder(folder, {"test": ["a"] * 20}, systems, config=config, **DETAILS)
    results = json.loads((folder / "results.json").read_text()) | {"confidence": CONFIDENCE}
    (folder / "results.json").write_text(json.dumps(results, indent=1))
    return folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return make(tmp_path / "run")


def test_one_folder_gets_its_page_without_torch(folder):
    code = "import sys; from asrstruct.cli.main import main; main(['report', 'run'])\n"
    printed = subprocess.check_output([sys.executable, "-c", f"{code}print(*sys.modules)"]).decode()
    assert "| gmm+mix | run * | 8.00 | 10.00 [0.00, 25.00] |" in " ".join(printed.split())
    assert not {"torch", "hydra"} & {*printed.split()}
    page = (folder / "report.html").read_text(encoding="utf-8")
    for part in ("results", "confidences", "training", "experts", "confusions", "examples"):
        assert f'id="{part}"' in page
    assert "babble 5 dB <small>75%" in page and "a → b" in page and "no report.json" in page
    assert "<td>0.568</td><td>0.010</td><td>—</td>" in page and 'cx="55.0%" cy="50.0%"' in page
    assert 'id="weights"' not in page and "<audio" not in page and MARKUP not in page


def test_runs_are_compared_with_the_first(folder, tmp_path):
    make(tmp_path / "<b>new", errors=12, config=f"name: '{MARKUP}'\n")
    status, printed, err = call("report", "run", "<b>new")
    assert status == 0 and "comparison.html" in err
    assert "| +50.00 [+30.00, +70.00] |" in printed and f"| toy | {MARKUP} |" in printed
    page = (tmp_path / "comparison.html").read_text(encoding="utf-8")
    assert '<span class="bad">+50.00' in page and "&lt;b&gt;new" in page
    assert "<b>new" not in page and MARKUP not in page
    assert not (folder / "report.html").exists()


def test_only_a_page_is_overwritten(folder):
    before = (folder / "results.json").read_bytes()
    for output, cause in {"run/results.json": "left alone", "run": "is a folder"}.items():
        status, printed, err = call("report", "run", "-o", output)
        assert (status, printed) == (1, "") and cause in err
    assert (folder / "results.json").read_bytes() == before
    assert [call("report", "run", "-o", "new/page.html")[0] for _ in range(2)] == [0, 0]


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        ("run.json", ('"version": 1', '"version": 2'), "version 2, but this release reads up to 1"),
        ("run.json", None, "run: is not a run folder"),
        ("results.json", None, "has not finished"),
        ("results.json", ('"systems":', "systems"), "results.json:3: damaged: not JSON"),
        ("results.json", ('"average"', '"mean"'), "systems.gmm.average is missing"),
        ("results.json", ('"sub": 4', '"sub": "4"'), "systems.gmm.sets.test.sub is not a count"),
        ("results.json", ('"average": 20.0', '"average": NaN'), "not finite"),
        ("results.json", ('"best": "gmm+mix"', '"best": "hmm"'), "a system hmm"),
        ("results.json", ("{", "[" * 100_000), "nested deeper than the limit"),
    ],
    ids=range(9),
)
def test_a_folder_that_cannot_be_read_is_refused(folder, file, change, cause):
    if change is None:
        (folder / file).unlink()
    else:
        (folder / file).write_text((folder / file).read_text().replace(*change, 1))
    status, printed, err = call("report", "run", "absent", ".")
    assert (status, printed) == (1, "") and cause in err
    assert "absent: no such folder" in err and (file == "run.json" or "such as run" in err)
    assert not list(folder.parent.rglob("*.html"))


@pytest.mark.parametrize(
    ("file", "content", "note"),
    [
        ("hyp/gmm/test.txt", "u0 a\n", "hyp/gmm/test.txt: counted word by word"),
        ("ref/test.txt", None, "Sets without intervals"),
        ("config.yaml", "a: &a [x]\nb: [*a, *a]", "config.yaml is damaged"),
        ("config.yaml", None, "config.yaml cannot be read"),
    ],
)
def test_the_results_outlast_the_other_files(folder, file, content, note):
    (folder / file).unlink()
    if content:
        (folder / file).write_text(content)
    status, printed, _ = call("report", "run")
    assert status == 0 and note in printed and "10.00" in printed
    assert note in (folder / "report.html").read_text(encoding="utf-8")


def test_no_change_to_the_results_gives_a_traceback(folder):
    def places(value):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            if isinstance(value[key], dict | list):
                yield from places(value[key])

    text, draw, statuses = (folder / "results.json").read_text(), random.Random(0), set()
    values = [None, 0, -1, 1e308, 10**30, float("nan"), "", "gmm", [], {}, [0], [{}], {"x": 0}]
    for _ in range(80):
        owner, key = draw.choice([*places(results := json.loads(text))])
        owner[key] = draw.choice(values)
        (folder / "results.json").write_text(json.dumps(results))
        statuses.add(call("report", "run")[0])
    assert statuses == {0, 1}
