"""The benchmark runs, and its baselines compute what we do. No timing is checked."""

import json
import math
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")

    def run(*cases):
        out = tmp_path / "rows.json"
        options = ["--shapes", "B2,T9,D4,V3,S2", "--repeats", "1", "--json", str(out)]
        monkeypatch.setattr(sys, "argv", ["benchmark.py", *cases, *options])
        return import_module("benchmark").main(), json.loads(out.read_text())

    return run


def test_the_baselines_agree_with_us(run):
    status, rows = run("segment_scores", "log_partition", "decoding", "scaling")
    assert status == 0
    assert [row["agrees"] for row in rows] == [None, True] * 3 + [None, None]


@pytest.mark.parametrize("peer", ["flash_semicrf", "torch_struct"])
def test_a_peer_agrees_with_us(run, peer):
    pytest.importorskip(peer)
    assert run(peer)[1][-1]["agrees"]


def test_a_missing_peer_is_skipped_with_the_reason(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_struct", None)
    status, (row,) = run("torch_struct")
    assert status == 0
    assert "install asrstruct[benchmark]" in row["finding"]


@pytest.mark.parametrize("error", [1.0, math.nan, -math.inf])
def test_a_wrong_value_fails_the_run(run, monkeypatch, error):
    cases = import_module("benchmark_cases")
    right = cases.eager_total
    monkeypatch.setattr(cases, "eager_total", lambda *args: right(*args) + torch.tensor([0, error]))
    assert run("log_partition")[0] == 1
