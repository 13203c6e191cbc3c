import re
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
from runs import SMALL
from toys import write_tone_folder

from asrstruct.errors import InputError


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return import_module("mixture_ceiling")


def test_kinds_come_from_conditions_or_from_a_file(script, tmp_path):
    conditions = ["clean", "rain 10 dB", "other microphone, clean", "other microphone, fire -5 dB"]
    said = [
        SimpleNamespace(id=f"u{n}", speaker="ann", condition=c) for n, c in enumerate(conditions)
    ]
    assert [*script.kinds_of(said, "block").values()] == [*"ABCD"]
    assert [*script.kinds_of(said, "noise").values()] == ["clean", "rain", "clean", "fire"]
    assert [*script.kinds_of(said, "level").values()] == ["clean", "10 dB", "clean", "-5 dB"]
    (file := tmp_path / "kinds").write_text("u1 low\n")
    with pytest.raises(InputError, match="lists neither u0 nor ann"):
        script.kinds_of(said, str(file))
    file.write_text("u1 low\nann high\n")
    assert [*script.kinds_of(said, str(file)).values()] == ["high", "low", "high", "high"]


@pytest.mark.slow
def test_a_head_for_each_kind_learns_what_one_head_cannot(script, tmp_path, capsys):
    """In every fourth utterance, "up" is written as "high", and "high" as "up"."""
    kinds, other, settings = [], {"up": "high", "high": "up"}, ["recipe=custom", *SMALL]
    for seed, (name, count) in enumerate({"train": 30, "dev": 9, "test": 2}.items()):
        lines = []
        for n, (key, words) in enumerate(write_tone_folder(tmp_path / name, count, seed).items()):
            kinds.append(f"{key} {'plain' if n % 4 else 'swapped'}")
            lines.append(" ".join([key, *(w if n % 4 else other.get(w, w) for w in words)]))
        (tmp_path / name / "text").write_text("\n".join(lines))
        settings.append(f"corpus.{name}={tmp_path / name}")
    (tmp_path / "kinds").write_text("\n".join(kinds))
    settings += ["acoustic=gmm", "criterion=cml", "acoustic.gmm.scale=0.01", f"out={tmp_path}/run"]
    settings += [
        "training.learning_rate=1.0",
        "training.batch_frames=500",
        "space.pruning.beam=200",
    ]
    settings += ["scorespace=[statistics]", "scorespace.statistics.spread=0.3"]
    assert script.main(["--kinds", f"{tmp_path}/kinds", "--l2=0.01", "--epochs=3", *settings]) == 0
    totals = dict(
        re.findall(r"^\| ([a-z ]+) \|.* (\d+) \| \S+ \| \S+ \|$", capsys.readouterr().out, re.M)
    )
    assert int(totals["one for each kind"]) < int(totals["all together"]) <= int(totals["single"])
