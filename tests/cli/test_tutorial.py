"""The tutorial's own commands and feature, in order, on a small practice corpus."""

import json
import re
import runpy
import sys

import pytest
from manual import ROOT, commands, python_blocks
from runs import SMALL, call

from asrstruct.report import ResultsTable

PAGE = ROOT / "docs/tutorial.md"


def header(table):
    line = next(line for line in table.splitlines() if line.startswith("|"))
    return line.replace("|", " ").split()


@pytest.mark.slow
def test_from_recordings_to_a_table(tmp_path, monkeypatch, ever_better):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    text = PAGE.read_text("utf-8")
    script, folder = re.search(r"^python (\S+) (\S+)$", text, re.MULTILINE).groups()
    monkeypatch.setattr(sys, "argv", [script, folder, "--recordings", "32"])
    runpy.run_path(str(ROOT / script), run_name="__main__")
    (tmp_path / "loudness.py").write_text(python_blocks(PAGE), encoding="utf-8")

    printed = []
    for words in commands(PAGE):
        small = [*SMALL, "report.examples=1"] * (words[0] == "train")
        status, out, err = call(*words, *small)
        assert status == 0, err
        printed.append(out)
    _, first, transcribed, _, _, table = printed

    best = json.loads((tmp_path / "runs/first/results.json").read_text())["best"]
    assert first.startswith(f"{best} is best on development data")
    expected = (tmp_path / f"runs/first/hyp/{best}/test.txt").read_text()
    assert sorted(transcribed.splitlines()) == sorted(expected.splitlines())
    assert "loudness/words" in (tmp_path / "runs/loudness/report.html").read_text("utf-8")
    assert len([*tmp_path.glob("runs/first/cache/gmm-*/model.safetensors")]) == 1

    shown = [block for block in re.findall(r"```text\n(.*?)```", text, re.DOTALL) if "|" in block]
    assert [*map(header, shown)] == [header(first), header(table)]
    rows = ResultsTable("runs/sweep").rows
    assert [(row["scorespace.loudness.spread"], row["system"], row["seeds"]) for row in rows] == [
        (spread, system, 3) for spread in "01" for system in ("gmm", "gmm+cml")
    ]
    assert "over the test speakers and the seeds together" in table
    assert r"\begin{tabular}" in (tmp_path / "table.tex").read_text("utf-8")
