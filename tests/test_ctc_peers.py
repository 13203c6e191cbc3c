"""The parts of ``scripts/compare_ctc_peers.py``; and all of it, where the peers are installed."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from ctc_models import write_network
from stand_in.recipes import write_tones

from asrstruct.lm.arpa import read_arpa

ARPA = (
    "\\data\\\nngram 1=4\nngram 2=1\n\n\\1-grams:\n-99\t<s>\t0\n-1\t</s>\n-1\tUP\t0\n-1\tDOWN\t0\n"
    "\n\\2-grams:\n-0.5\tUP DOWN\n\n\\end\\\n"
)


@pytest.fixture
def peers(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return importlib.import_module("compare_ctc_peers")


def test_the_language_model_gets_one_unk(peers, tmp_path):
    (file := tmp_path / "lm.arpa").write_text(ARPA)
    for _ in range(2):
        assert peers.write_for_kenlm(file, file) == ["up", "down"]
        assert file.read_text().count("<unk>") == 1 and "ngram 1=5" in file.read_text()
    assert read_arpa(file).order == 2


def test_the_search_walks_to_the_best_setting(peers):
    best = peers.START | {"alpha": 0.25, "beta": 6.0, "token_min_logp": -15.0}
    assert peers.descend(lambda x: sum(abs(x[k] - best[k]) for k in best), peers.START) == best


def test_the_output_layer_learns_to_spell(peers, tmp_path):
    labels, paths = ["", " ", "a", "b"], {"ab": [2, 0, 3], "b a": [3, 1, 2], "aa": [2, 0, 2]}
    files = [tmp_path / f"{text}.npy" for text in paths]
    for file, path in zip(files, paths.values(), strict=True):
        np.save(file, np.eye(4, dtype=np.float16)[path])
    part, start = peers.Part([*map(str.split, paths)], [], files), torch.nn.Linear(4, 4, False)
    start.weight.data.zero_()
    layer = peers.tuned_layer(start, labels, part, part, [0.0, 0.3], 20).requires_grad_(False)
    assert [peers.greedy(labels, peers.through(layer, file).numpy()) for file in files] == [*paths]


@pytest.mark.slow
def test_the_whole_script(peers, tmp_path, monkeypatch):
    for package in ("pyctcdecode", "kenlm", "transformers"):
        pytest.importorskip(package)
    tones, network = write_tones(tmp_path), write_network(tmp_path / "network")
    (tmp_path / "lm").write_text(ARPA)
    flags = [f"--{name}={tones / name}" for name in ("train", "dev", "test", "lm", "out")]
    monkeypatch.setattr(peers, "SEARCH_WIDTH", 2)
    peers.main([*flags, f"--model={network}", "--epochs=1", "--widths=2"])
    rows = json.loads((tones / "out/results.json").read_text())
    assert [*rows] == ["greedy", "pyctcdecode", "tuned output layer"]
    assert len([*tones.glob("out/train/hidden/*.npy")]) == 24
