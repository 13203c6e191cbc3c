"""Whole runs with features of sentences, on a corpus of tones."""

import json
import shutil

import pytest
from ctc_models import emission_keys, write_emissions
from runs import call
from sentence_models import sentence_keys
from stand_in.recipes import on_tones, write_tones

from asrstruct.experiment.systems import sentences
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.recognizer import Recognizer

pytest.importorskip("transformers")


@pytest.fixture(scope="module")
def tones(tmp_path_factory):
    return write_tones(tmp_path_factory.mktemp("tones"))


def trained(out, *overrides):
    status, _, err = call("train", *overrides, f"out={out}")
    assert status == 0 and (out / "report.html").exists(), err
    return json.loads((out / "results.json").read_text())["systems"]


def test_the_saved_model_rescores_as_the_run_did(tones, tmp_path, choose, monkeypatch):
    """The weights are set so high that the random networks decide."""
    monkeypatch.setattr(sentences, "fitted_weights", lambda _, spreads: -50.0 * (spreads == 0.5))
    choose(name := "gmm+causal_lm+attention_model")
    keys = [*on_tones(tones), "acoustic=gmm", "criterion=[]", *sentence_keys(tmp_path / "models")]
    systems = trained(out := tmp_path / "run", *keys)
    assert [*systems] == ["gmm", "gmm+causal_lm", "gmm+attention_model", name]
    assert systems[name]["dev"]["wer"] > systems["gmm"]["dev"]["wer"]
    shutil.rmtree(tmp_path / "models")
    status, printed, err = call("transcribe", out, *(audio := sorted(tones.glob("test/*.wav"))))
    assert status == 0, err
    assert printed == (out / f"hyp/{name}/test.txt").read_text()
    assert printed != (out / "hyp/gmm/test.txt").read_text()
    recognizer = Recognizer.load(out)
    found = recognizer.recognize(audio[0], nbest=9)
    assert 1 < len(found.alternatives) <= 4 and found.alternatives[0].text == found.text
    assert [word for word, _, _ in recognizer.align(audio[0], "up down")] == ["up", "down"]
    assert call("adapt", out, tones / "test", tmp_path / "adapted")[0] == 0
    assert Recognizer.load(tmp_path / "adapted").transcribe(audio[0])


@pytest.mark.slow
def test_a_language_model_on_emissions_under_cross_validation(tones, tmp_path, monkeypatch):
    logits, keys = write_emissions(tones, tmp_path, "letters"), sentence_keys(tmp_path)
    run = [*on_tones(tones)[:4], "acoustic=emissions", *emission_keys(tmp_path), "criterion=cml"]
    run += ["training.epochs=1", "cluster.workers=1", "cross_validation.below_words=2000"]
    run += ["acoustic.emissions.frame_head=null", "corpus.dev=null", "cross_validation.folds=2"]
    status, _, err = call("train", *run, *keys, f"out={tmp_path}/run")
    assert status != 0 and "scorespace attention_model needs audio" in err

    monkeypatch.setattr(TrainedSystem, "merit", property(lambda system: -len(system.name)))
    name = "emissions+cml+causal_lm"
    keys = [key for key in keys if "attention_model" not in key]
    systems = trained(tmp_path / "run", *run, "scorespace=[bias,causal_lm]", *keys)
    assert systems[name]["dev"]["words"] == systems["emissions+cml"]["dev"]["words"]
    assert systems[name]["sentence_weights"]["causal_lm"] != 0
    said = Recognizer.load(tmp_path / "run").with_hotwords(["whip"]).transcribe(logits["test2"])
    assert f"test2 {said}\n" in (tones / "test/text").read_text()


def test_a_dense_space_is_refused(tones, tmp_path):
    keys = ["acoustic=gmm", "space=dense", "scorespace=causal_lm", f"out={tmp_path}"]
    assert "scorespace causal_lm needs a lattice" in call("train", *on_tones(tones), *keys)[2]
