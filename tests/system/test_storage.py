"""Damaged model folders. What loads must also transcribe, or refuse to."""

import json
import math
import re

import numpy as np
import pytest
import safetensors.torch
import torch
from fuzzing import fuzz, mutate
from toys import RATE, first_pass, random_basis, speak

from asrstruct.errors import InputError
from asrstruct.heads.log_linear import LogLinear
from asrstruct.lm.bigram import word_loop
from asrstruct.recognizer import Recognizer
from asrstruct.scorespace.features.duration import Duration
from asrstruct.scorespace.features.likelihood import Likelihood
from asrstruct.search.settings import Pruning
from asrstruct.system.calibration import Calibration
from asrstruct.system.searchers import AllSegmentations, FirstPassLattices
from asrstruct.system.system import HeadSystem

SAMPLES = speak(["up"], np.random.default_rng(0)).astype(np.float32)
VALUES = [None, True, 0, -1, 1, 99, 10**9, 10**30, 0.5, 1e300, math.inf, math.nan, "", "a", [], {}]


def changed_value(data, rng):
    """One value of a JSON text is replaced or removed."""
    holder = root = json.loads(data)
    while True:
        key = rng.choice([*holder] if isinstance(holder, dict) else range(len(holder)))
        if not (holder[key] and isinstance(holder[key], dict | list) and rng.random() < 0.9):
            break
        holder = holder[key]
    if rng.random() < 0.15:
        del holder[key]
    else:
        holder[key] = rng.choice(VALUES)
    return json.dumps(root).encode()


def changed_tensor(data, rng):
    tensors = safetensors.torch.load(data)
    tensor = tensors.pop(name := rng.choice(sorted(tensors)))
    flat, value = tensor.flatten(), rng.choice([-1, 0, 10**6, math.nan, math.inf])
    options = [flat[1:], flat[:0], tensor[None], tensor.double(), tensor.long(), tensor.half()]
    if tensor.is_floating_point() or math.isfinite(value):
        options += 3 * [torch.full_like(tensor, value)]
    return safetensors.torch.save(tensors | {name: rng.choice(options).clone()})


def recognizer(hypotheses, **options):
    features = {"likelihood": Likelihood(0.2, 0.1), "duration": Duration(0.1, 0.1)}
    head = LogLinear(random_basis(), features, lm_spread=0.2)
    return Recognizer(HeadSystem(head, hypotheses, **options))


@pytest.fixture
def model(tmp_path):
    dense = AllSegmentations(word_loop(3), Pruning(5.0, 0.5, 3.0))
    calibration = Calibration({"posterior": 0.5, "duration": -1.0}, 0.25)
    recognizer(dense, bandwidth=3500.0, calibration=calibration).save(tmp_path / "model")
    (tmp_path / "model/checksums.json").unlink()  # which would refuse every change at once
    return tmp_path / "model"


def transcribe(path):
    return Recognizer.load(path.parent).recognize(SAMPLES, RATE)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("model.json", mutate),
        ("model.json", changed_value),
        ("weights.safetensors", mutate),
        ("weights.safetensors", changed_tensor),
    ],
)
@pytest.mark.parametrize("has_graph", [False, True])
def test_fuzzed(model, has_graph, name, change):
    if has_graph:
        search, grammar = first_pass(Pruning(5.0, 0.5, 3.0))
        recognizer(FirstPassLattices(search, [grammar])).save(model)
        (model / "checksums.json").unlink()
    assert fuzz(model / name, transcribe, 15, mutate=change)["refused"]


@pytest.mark.parametrize(
    "saved",
    [
        None,
        {"weights": {"posterior": 1.0}},
        {"weights": {"luck": 1.0}, "bias": 0},
        {"weights": {"posterior": "1"}, "bias": 0},
        {"weights": {}, "bias": math.nan},
    ],
)
def test_a_damaged_calibration_is_refused(model, saved):
    path = model / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"calibration": saved}))
    with pytest.raises(InputError, match=r"model\.json: damaged"):
        Recognizer.load(model)


def test_the_bandwidth_is_kept(model, tmp_path):
    Recognizer.load(model).save(tmp_path / "again")
    assert json.loads((tmp_path / "again/model.json").read_text())["bandwidth"] == 3500


@pytest.mark.parametrize(
    "name", ["model.json", "weights.safetensors", "graph.fst", "graph.json", "checksums.json"]
)
def test_damage_that_keeps_a_files_size_is_refused_by_name(model, name):
    search, grammar = first_pass(Pruning(5.0, 0.5, 3.0))
    recognizer(FirstPassLattices(search, [grammar])).save(model)
    whole = (path := model / name).read_bytes()
    digits = [found.start() for found in re.finditer(rb"(?<=\d)\d(?=[,}])", whole)]
    places = digits[-1:] if path.suffix == ".json" else [20, len(whole) // 2, len(whole) - 4]
    assert places
    for place in places:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(InputError, match=f"^{re.escape(str(path))}: damaged: .*checksum"):
            Recognizer.load(model)


def test_a_networks_files_are_checked_and_further_files_are_not(model, monkeypatch):
    def save(_, folder):
        folder.mkdir()
        (folder / "network.bin").write_bytes(b"weights")

    monkeypatch.setattr("asrstruct.frontend.base.FrontEnd.save", save)
    Recognizer.load(model).save(model)
    (model / "README.md").write_text("mine")
    Recognizer.load(model)
    (model / "network-gmm/network.bin").write_bytes(b"weighTs")
    (model / "network-hybrid/network.bin").unlink()
    with pytest.raises(InputError, match=r"gmm/network.bin: damaged.*\n.*hybrid/network.bin: miss"):
        Recognizer.load(model)


def test_a_description_that_an_editor_saved_is_read(model):
    Recognizer.load(model).save(model)
    path, words = model / "model.json", transcribe(model / "model.json")
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2), encoding="utf-16")
    assert transcribe(path) == words


@pytest.mark.parametrize(
    ("added", "cause"),
    [
        (f'"x": {"[" * 100}{"]" * 100}', "nested deeper than the limit of 100"),
        (f'"x": {"[" * 100_000}', "nested deeper than the limit of 100"),
        ('"voters": 1000000000000', "voter-0: not a model"),
        ('"bandwidth": "wide"', "bandwidth is not a positive number"),
    ],
    ids=["deep", "very deep", "voters", "bandwidth"],
)
def test_absurd_descriptions_are_refused(model, added, cause):
    (model / "model.json").write_text(f"{(model / 'model.json').read_text()[:-1]}, {added}}}")
    with pytest.raises(InputError, match=cause):
        Recognizer.load(model)


def test_a_model_that_is_its_own_voter_is_refused(model):
    path = model / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"voters": 1}))
    (model / "voter-0").symlink_to(".")
    with pytest.raises(InputError, match="a voter has voters of its own"):
        Recognizer.load(model)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"lm_spread": 0.2', '"lm_spread": null', "lm_spread is not a number"),
        ('"layers": 2', '"layers": 1000000000', "layers cannot be"),
        ('"silence_pdfs": 2', '"silence_pdfs": 99', "the words do not fit the HMM states"),
        ('"longest": 4', '"longest": "4"', "longest cannot be"),
    ],
)
def test_values_that_would_fail_later_are_refused_at_once(model, old, new, cause):
    (model / "model.json").write_text((model / "model.json").read_text().replace(old, new))
    with pytest.raises(InputError, match=f"model.json: damaged: .*{cause}"):
        Recognizer.load(model)
