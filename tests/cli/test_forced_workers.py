"""Every acoustic model, with each shard made in another process, however short it is."""

import json
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest
from ctc_models import emission_keys, write_emissions, write_network
from runs import call
from safetensors.torch import load_file
from sentence_models import sentence_keys
from stand_in.recipes import SMALL_TDNNF, on_tones, write_tones
from stand_in.test_recipes import CASES, EMISSIONS, IMPORTED_MODELS, options, write_htk_models

from asrstruct.cluster.lifeline import SPAWN
from asrstruct.cluster.shards import Shards, run_shards
from asrstruct.cluster.task_files import task_file
from asrstruct.cluster.team import Team

pytestmark = pytest.mark.slow
RUNS = {
    "gmms": CASES["gmms"],
    "networks": [*CASES["networks"], "acoustic.hybrid.precision=32-true"],
    "tdnnf": ["acoustic=tdnnf", *SMALL_TDNNF, "space=lattice", "criterion=mbr"],
}


@pytest.fixture(scope="module")
def tones(tmp_path_factory):
    return write_tones(tmp_path_factory.mktemp("tones"))


@pytest.fixture(scope="module")
def worker():
    with ProcessPoolExecutor(1, SPAWN) as pool:
        yield pool


def train(worker, out, overrides, is_sent=lambda file: True):
    """The names of the systems. A worker's failure is the test's, and no other makes its shards."""
    make, made = Team.make, []

    def by_the_worker(team, files, write, *rest):
        if files and is_sent(files[0]):
            files[0].parent.mkdir(parents=True, exist_ok=True)
            with task_file(files[0].parent, Shards(files, write, 1)) as task:
                made.append(worker.submit(run_shards, task.path).result())
            assert all(file.exists() for file in files)
        make(team, files, write, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Team, "make", by_the_worker)
        status, _, err = call("train", *overrides, f"out={out}")
    assert status == 0 and sum(made), err
    return {*json.loads((out / "results.json").read_text())["systems"]}


def has_built_a_network():
    return "transformers.models.wav2vec2.modeling_wav2vec2" in sys.modules


def test_no_model_is_left_out():
    chosen = [one for run in [*RUNS.values(), IMPORTED_MODELS, EMISSIONS] for one in run]
    lists = [one.partition("=")[2].strip("[]") for one in chosen if one.startswith("acoustic=")]
    assert sorted({*",".join(lists).split(",")}) == options("acoustic")


@pytest.mark.parametrize("case", RUNS)
def test_trained_models(worker, tones, tmp_path, case):
    assert len(train(worker, tmp_path, [*on_tones(tones), *RUNS[case]])) > 2


def test_a_mixture_is_the_same_as_without_workers(worker, tones, tmp_path):
    keys = ["sweeps=2", "burn_in=1", "significance=1", "scales=[1]", "recentre=false"]
    keys += ["lists={size:2,beam:60}", "gate={by:speaker,speaker:2}"]
    overrides = [*on_tones(tones), "acoustic=gmm", "criterion=cml", "mixture=infinite_cml"]
    overrides += [*(f"mixture.infinite_cml.{key}" for key in keys), f"cache={tmp_path}/cache"]
    overrides += ["space.pruning.beam=60", "acoustic.gmm.scale=0.01"]
    train(worker, tmp_path / "run", overrides, lambda file: "infinite_cml" in str(file))
    (file,) = tmp_path.glob("cache/gmm+infinite_cml-*/weights.safetensors")
    shared_out = file.read_bytes()
    assert load_file(file)["offsets"].any()
    file.unlink()
    assert call("train", *overrides, f"out={tmp_path}/run")[0] == 0
    assert file.read_bytes() == shared_out


def test_given_emissions(worker, tones, tmp_path):
    write_emissions(tones, tmp_path, "sentencepiece")
    overrides = [*on_tones(tones)[:4], *EMISSIONS, *emission_keys(tmp_path), "training.epochs=1"]
    assert "emissions+cml" in train(worker, tmp_path / "run", overrides)


def test_sentence_features(worker, tones, tmp_path):
    pytest.importorskip("transformers")
    overrides = [*on_tones(tones), "acoustic=gmm", "criterion=[]", *sentence_keys(tmp_path)]
    assert "gmm+causal_lm+attention_model" in train(worker, tmp_path / "run", overrides)


def test_a_worker_loads_a_network_only_to_compute_features(worker, tones, tmp_path):
    pytest.importorskip("transformers")
    network = [f"acoustic.pretrained.model={write_network(tmp_path / 'network')}"]
    network += ["acoustic.pretrained.hidden=[1,-1]"]
    alone = [*on_tones(tones)[:4], "acoustic=pretrained", *network, "criterion=cml"]
    alone += ["training.epochs=1", "cluster.workers=1"]
    train(worker, tmp_path / "alone", alone, lambda file: file.suffix != ".features")
    assert not worker.submit(has_built_a_network).result()

    htk = [f"acoustic.htk.models=[{write_htk_models(tmp_path / 'hmmdefs')}]"]
    beside = [*on_tones(tones), *IMPORTED_MODELS, *network, *htk, "acoustic.htk.sample_rate=8000"]
    assert {"htk+margin", "pretrained+margin"} < train(worker, tmp_path / "beside", beside)
    assert worker.submit(has_built_a_network).result()
