"""Folders that releases wrote, which must open in every later one. Never rewrite them.

The runs are of format version 1, with models of version 2. ``run-1-graph`` has a decoding graph, a
network and a speaker-adaptive front end. ``run-1-report`` has pronunciations and a ``report.json``.
``model-3`` has a neural language model, a segment network and durations in context, with random
weights. ``model-4`` has a calibration of confidences, in which every feature has a weight.
``model-4-mixture`` averages random experts' posteriors around that model's head, and
``model-5-mixture`` their weights, under a gate that hears speakers. ``model-5-frames`` takes
emissions, whose letters its frame head has learned to swap, and has the score-space ``spelling``.
``model-5-sentences`` rescores with a random language model and a random attention model.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from runs import call
from safetensors.torch import load_file, save_file
from toys import RATE, speak, write_tone_folder

from asrstruct.errors import InputError
from asrstruct.experiment.results.run_folder import claim
from asrstruct.lattice import best_path
from asrstruct.recognizer import Recognizer
from asrstruct.system.storage import load_system

STORED = Path(__file__).parent / "stored"
each_run = pytest.mark.parametrize("name", ["run-1-graph", "run-1-report"])


def test_a_model_of_version_1():
    samples = speak(["up", "high"], np.random.default_rng(0)).astype(np.float32)
    words = Recognizer.load(STORED / "model-1").transcribe(samples, RATE)
    assert words == (STORED / "model-1.txt").read_text().strip()


def test_a_model_of_version_3_gives_the_scores_that_it_gave():
    samples = speak(["up", "high", "down"], np.random.default_rng(0)).astype(np.float32)
    path = best_path(Recognizer.load(STORED / "model-3").lattice(samples, RATE))
    assert path.words == ("up", "high", "down")
    assert path.weight == pytest.approx(-11.428, abs=0.02)


def test_a_model_of_version_4_gives_the_confidences_that_it_gave():
    samples = speak(["up", "high"], np.random.default_rng(0)).astype(np.float32)
    found = Recognizer.load(STORED / "model-4").recognize(samples, RATE)
    expected = [0.92, 0.997, 0.998, 0.999]
    assert [word.confidence for word in found.words[:4]] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(("version", "first", "weight"), [(4, "ba", -0.985), (5, "b", 80.192)])
def test_a_mixture_gives_the_scores_that_it_gave(version, first, weight):
    samples = speak(["up"], np.random.default_rng(0)).astype(np.float32)
    path = best_path(Recognizer.load(STORED / f"model-{version}-mixture").lattice(samples, RATE))
    assert (path.words[0], path.weight) == (first, pytest.approx(weight, abs=0.02))


def test_a_frame_head_gives_the_scores_that_it_gave():
    outputs = [10, 8, 10, 10, 6, 10, 10, 9, 10, 10, 2, 10, 3, 10, 1, 10, 2, 10, 9, 10]
    path = best_path(Recognizer.load(STORED / "model-5-frames").lattice(12 * np.eye(11)[outputs]))
    assert (path.words, path.weight) == (("up", "high"), pytest.approx(-11.685, abs=0.02))


def test_a_model_that_trained_without_added_references_gets_them_to_be_adapted():
    folder = STORED / "model-5-frames"
    assert '"add_references": false' in (folder / "model.json").read_text()
    assert load_system(folder).searcher.first_pass.settings.add_references


def test_features_of_sentences_give_the_scores_that_they_gave():
    pytest.importorskip("transformers")
    samples = speak(["up", "high"], np.random.default_rng(0)).astype(np.float32)
    path = best_path(Recognizer.load(STORED / "model-5-sentences").lattice(samples, RATE))
    assert (path.words, path.weight) == (("up", "high"), pytest.approx(-20.263, abs=0.02))


@pytest.mark.parametrize(
    ("cut", "cause"),
    [
        (["embeddings", "biases"], "has other words"),
        (["lstm.weight_hh_l0"], "does not hold together"),
        (["projection.weight"], "damaged"),
    ],
)
def test_a_neural_language_model_that_does_not_fit_is_refused(tmp_path, cut, cause):
    folder = shutil.copytree(STORED / "model-3", tmp_path / "model")
    tensors = load_file(file := folder / "weights.safetensors")
    tensors |= {f"neural_lm.{name}": tensors[f"neural_lm.{name}"][1:] for name in cut}
    save_file({name: tensor.clone() for name, tensor in tensors.items()}, file)
    with pytest.raises(InputError, match=cause):
        Recognizer.load(folder)


@each_run
def test_a_runs_model_hears_what_it_heard(tmp_path, name):
    write_tone_folder(tmp_path / "test", 6, 1)
    best = json.loads((STORED / name / "results.json").read_text())["best"]
    status, out, _ = call("transcribe", STORED / name, *sorted(tmp_path.glob("test/*.wav")))
    assert (status, out) == (0, (STORED / name / f"hyp/{best}/test.txt").read_text())
    phones = Recognizer.load(STORED / name).align(tmp_path / "test/test0.wav", "down", phones=True)
    assert [phone for phone, _, _ in phones] == ["m", "l"]


@each_run
def test_a_run_is_reported_and_can_be_run_in_again(tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    status, out, _ = call("report", folder)
    page = (folder / "report.html").read_text(encoding="utf-8")
    systems = json.loads((folder / "results.json").read_text())["systems"]
    assert status == 0 and all(system in out and system in page for system in systems)
    assert ("<audio" in page) == (folder / "report.json").exists()
    with claim(folder):
        assert (folder / "results.json").exists()


@pytest.mark.parametrize(
    ("name", "file", "command"),
    [
        ("run-1-report", "run.json", "report {}"),
        ("run-1-report", "run.json", "train out={}"),
        ("run-1-report", "report.json", "report {}"),
        ("run-1-graph", "model/model.json", "transcribe {} a.wav"),
        ("run-1-graph", "model/graph.json", "transcribe {} a.wav"),
        ("run-1-graph", "model/network-sat/model.json", "transcribe {} a.wav"),
    ],
)
def test_a_newer_version_is_refused(tmp_path, name, file, command):
    path = shutil.copytree(STORED / name, tmp_path / name) / file
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))
    status, _, err = call(*(word.format(tmp_path / name) for word in command.split()))
    assert status == 1 and all(part in err for part in (file, "99", "upgrade asrstruct"))


def test_a_model_without_pronunciations_says_why_it_has_no_phones():
    samples = speak(["up"], np.random.default_rng(0))
    with pytest.raises(ValueError, match="saved without its pronunciations"):
        Recognizer.load(STORED / "model-1").align(samples, "ab", RATE, phones=True)
