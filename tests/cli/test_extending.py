"""The manual's feature, head, criterion and space, from a module outside the package."""

import itertools
import json
import os
import subprocess
import sys

import pytest
from manual import ROOT, commands, python_blocks
from runs import GMM_ONLY, SMALL, SMALL_NETWORK, call, kinds, results, stages
from safetensors.torch import load_file
from toys import write_tone_folder

PAGE = ROOT / "docs/extending.md"


@pytest.mark.parametrize("space", ["pruned", "dense"])
def test_they_train_and_load_once_trusted(tmp_path, monkeypatch, choose, ever_better, space):
    (tmp_path / "mine.py").write_text(python_blocks(PAGE), encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    write_tone_folder(tmp_path / "DIR", 24, 0)
    choose("gmm+soft")
    training, transcribing = commands(PAGE)[:2]
    rivals = "space.pruning.beam=1000" if space == "pruned" else "space=dense"
    status, _, err = call(*training, *SMALL, rivals, "+criterion.soft.margin=300")
    assert status == 0, err
    assert json.loads((tmp_path / "runs/mine/results.json").read_text())["best"] == "gmm+soft"
    weights = load_file(tmp_path / "runs/mine/model/weights.safetensors")
    assert weights["head.gains"].any() and weights["head.offsets.drift/words"].any()
    if space == "dense":
        return

    # Only a new process has not imported the module yet.
    transcribing[2:3] = map(str, tmp_path.glob("DIR/*.wav"))
    script = (
        "from asrstruct.cli.main import main\n"
        f"assert main({transcribing[:-4]}) == 1 and main({transcribing}) == 0"
    )
    paths = {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | paths
    )
    assert done.returncode == 0 and "pass --trust mine.Drift" in done.stderr
    expected = (tmp_path / "runs/mine/hyp/gmm+soft/test.txt").read_text()
    assert sorted(done.stdout.splitlines()) == sorted(expected.splitlines())


def test_a_space_of_ones_own_is_searched_and_saved(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(python_blocks(PAGE), encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    write_tone_folder(tmp_path / "DIR", 24, 0)
    training, transcribing = commands(PAGE)[2:]
    status, _, err = call(*training, *SMALL, "acoustic.gmm.heads=[]")
    assert status == 0, err

    def repeats(text):
        pairs = (itertools.pairwise(line.split()[1:]) for line in text.splitlines())
        return sum(a == b for line in pairs for a, b in line)

    found = (tmp_path / "runs/space/hyp/gmm/test.txt").read_text()
    assert repeats((tmp_path / "runs/space/ref/test.txt").read_text()) > 0 == repeats(found)
    transcribing[2:3] = map(str, tmp_path.glob("DIR/*.wav"))
    assert sorted(call(*transcribing)[1].splitlines()) == sorted(found.splitlines())
    saved = json.loads((tmp_path / "runs/space/model/model.json").read_text())["searcher"]
    assert saved == {"class": "mine.NoRepeats", "options": {"cost": 1000.0}}

    lattice = [word.replace("space=pruned", "space=lattice") for word in training]
    assert "subclass of asrstruct.extend.FirstPassLattices" in call(*lattice)[2]
    assert "space.costs: there is no such setting" in call(*training, "+space.costs=1")[2]


NETWORK = """
import torch

class Network(torch.nn.Linear):
    def __init__(self, dim):
        super().__init__(dim, 8)

    def forward(self, features, lengths):
        return super().forward(features).tanh()
"""


@pytest.mark.parametrize(
    ("settings", "edit", "stage"),
    [
        (
            [*GMM_ONLY, "+scorespace.d._target_=edited.Drift", "+scorespace.d.spread=1"],
            ("change.abs()", "change.square()"),
            "gmm+margin",
        ),
        ([*GMM_ONLY, "head._target_=edited.Saturating"], ("fit.tanh", "fit.atan"), "gmm+margin"),
        (
            [*SMALL_NETWORK, "criterion=[]", "acoustic.hybrid.network=edited.Network"],
            ("(features).tanh()", "(features).sigmoid()"),
            "hybrid1",
        ),
    ],
    ids=["feature", "head", "network"],
)
@pytest.mark.slow
def test_an_edit_is_trained_anew(tmp_path, monkeypatch, settings, edit, stage):
    write_tone_folder(tmp_path / "train", 12, 0)
    write_tone_folder(tmp_path / "test", 2, 1)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    code, made = python_blocks(PAGE) + NETWORK, []
    for text in (code, code.replace(*edit)):
        (tmp_path / "edited.py").write_text(text, encoding="utf-8")
        sys.modules.pop("edited", None)
        results(tmp_path, tmp_path / "run", *settings)
        made.append(stages(tmp_path / "run"))
    redone = kinds(made[1] - made[0])
    assert stage in redone and "gmm" not in redone
