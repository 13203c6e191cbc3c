"""``custom`` on a minute of tones, with a vocabulary of over 1,000 words."""

import itertools
import json
import shlex

import pytest
from omegaconf import OmegaConf
from runs import call
from toys import TONES, write_tone_folder

from asrstruct.data.layouts.read import DataSet
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.config.sized_config import sized
from asrstruct.experiment.config.sweeps import sweep


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    for seed, (name, count) in enumerate({"train": 48, "dev": 6, "test": 6}.items()):
        write_tone_folder(data / name, count, seed)
    phones = sorted({tone for tones in TONES.values() for tone in tones})
    rare = {f"rare{n}": way for n, way in enumerate(itertools.product(phones, repeat=5))}
    entries = [" ".join([word, *(f"t{t}" for t in way)]) for word, way in (TONES | rare).items()]
    (data / "words.dic").write_text("\n".join(entries) + "\n")
    unigrams = [f"-0.6 {word}" for word in ("<s>", "</s>", *TONES)] + [f"-7 {w}" for w in rare]
    lines = ["\\data\\", f"ngram 1={len(unigrams)}", "\\1-grams:", *unigrams, "\\end\\"]
    (data / "lm.arpa").write_text("\n".join(lines) + "\n")
    files = {
        "train": "train",
        "dev": "dev",
        "test": "test",
        "lexicon": "words.dic",
        "lm": "lm.arpa",
    }
    return ["recipe=custom", *(f"corpus.{key}={data / name}" for key, name in files.items())]


def test_the_run_prints_and_saves_what_it_picked(command, tmp_path, monkeypatch):
    read, reads = DataSet.read, []
    monkeypatch.setattr(DataSet, "read", lambda *a, **k: reads.append(a) or read(*a, **k))
    own = [*command, f"out={tmp_path}/run", "cluster.workers=1", "training.epochs=1"]
    own += ["acoustic.triphone.model.gaussians=1", "acoustic.lda.model.gaussians=2"]
    status, _, err = call("train", *own)
    assert status == 0 and len(reads) == 3, err
    picked = shlex.split(err.partition("1,027 words, auto_size picks:\n")[2].splitlines()[0])
    saved = OmegaConf.to_container(OmegaConf.load(tmp_path / "run/config.yaml"))
    assert "space=lattice" in picked and saved == compose_config([*picked, *own])
    systems = json.loads((tmp_path / "run/results.json").read_text())["systems"]
    assert [*systems] == ["sat", "sat+mbr"] and systems["sat"]["average"] < 20


def test_the_shown_configuration_is_sized_unless_that_is_off_or_impossible(command):
    assert "lattice_beam" in call("train", "--show-config", *command)[1]
    assert "lattice_beam" not in call("train", "--show-config", *command, "auto_size=false")[1]
    status, printed, err = call("train", "--show-config", "recipe=custom")
    assert status == 0 and "hybrid" in printed and "corpus.train is not set" in err


def test_each_job_of_a_sweep_is_sized(command, tmp_path):
    def job(config, overrides):
        config = sized(config, overrides)[0]
        return config["out"], config["seed"], "sat" in config["acoustic"]

    jobs = sweep([*command, f"out={tmp_path}", "seed=1,2"], job)
    assert [found for *_, found in jobs] == [(f"{tmp_path}/seed={n}", n, True) for n in (1, 2)]
