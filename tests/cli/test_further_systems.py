"""Keshet's recogniser, the HCRF, the MEMM and pairwise rescoring: trained, saved and used."""

import json

import licensed_trees as trees
import numpy as np
import pytest
import soundfile
from runs import SMALL, call, results, train
from toys import RATE, TONES, write_tone_folder

from asrstruct.recognizer import Recognizer


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tones")
    write_tone_folder(folder / "train", 48, 0)
    write_tone_folder(folder / "test", 9, 1)
    (folder / "lexicon").write_text("up l m\ndown m l\nhigh h x\n")
    return folder


def check_saved(data, out, name, *overrides):
    found = results(data, out, f"cache={data}/cache", f"corpus.lexicon={data}/lexicon", *overrides)
    assert found["best"] == name and found["systems"][name]["average"] < 20
    printed = call("transcribe", out, *(data / "test").glob("*.wav"))[1]
    assert sorted(printed.splitlines()) == sorted(
        (out / f"hyp/{name}/test.txt").read_text().splitlines()
    )
    return found["systems"][name]


@pytest.mark.parametrize("option", ["keshet", "keshet_kernel"])
def test_keshets_recogniser_searches_a_lexicon_and_aligns(
    data, tmp_path, choose, ever_better, option
):
    choose(name := f"gmm+{option}")
    settings = [f"system={option}", f"system.{option}.models=[gmm]", "acoustic=gmm", "criterion=[]"]
    settings += ["acoustic.gmm.model.min_word_count=null", f"system.{option}.training.epochs=2"]
    settings += ["system.keshet_kernel.head.budget=50"] * (option != "keshet")
    assert len(check_saved(data, tmp_path, name, *settings)["solver"]) == 2
    status, out, _ = call("align", tmp_path, data / "test", "--phones")
    lines = [line.split() for line in out.splitlines()]
    assert status == 0 and len(lines) == 2 * 18
    for key, _, start, length, phone in lines:
        samples = soundfile.read(data / f"test/{key}.wav")[0]
        middle = samples[round((float(start) + float(length) / 2) * RATE) :][:160]
        hertz = abs(np.fft.rfft(middle)).argmax() * RATE / 160
        assert hertz == pytest.approx({"l": 500, "m": 1500, "h": 2500, "x": 3200}[phone], rel=0.11)
    words = [
        line.split()[4]
        for line in call("transcribe", tmp_path, data / "test/test2.wav", "--ctm")[1].splitlines()
    ]
    aligned = Recognizer.load(tmp_path).align(data / "test/test2.wav", " ".join(words))
    assert [word for word, _, _ in aligned] == words and len(words) == 3


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("hcrf", "acoustic.hcrf.criterion={_target_:asrstruct.criteria.mbr.Mbr}"),
        ("memm", "acoustic.memm.batch_frames=100"),
    ],
)
def test_the_frame_level_models_are_saved(data, tmp_path, choose, name, setting):
    choose(name)
    check_saved(data, tmp_path, name, f"acoustic={name}", "criterion=[]", setting)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["scorespace=speaking_rate"], "needs the second-order search"),
        (["system=keshet", "acoustic=gmm"], "system.keshet.models: hybrid is not one of gmm"),
        (
            ["system=keshet", "system.keshet.scorespace.word_ngrams.order=3"],
            "knows one word before",
        ),
        (["system=pairs", "system.pairs.classifiers.spaces=[z]"], "words of the letters"),
    ],
)
def test_parts_that_cannot_work_together_are_refused(data, tmp_path, overrides, cause):
    status, _, err = train(data, tmp_path, *overrides)
    assert status == 1 and cause in err


def test_pairs_repair_what_a_weak_model_confuses(tmp_path_factory, tmp_path, choose, monkeypatch):
    """With one state for a word, up and down are the same to the HMM."""
    # Were the two tones far apart, each word's state would learn one, and silence the other.
    monkeypatch.setitem(TONES, "up", (1000, 1150))
    monkeypatch.setitem(TONES, "down", (1150, 1000))
    data = tmp_path_factory.mktemp("near")
    write_tone_folder(data / "train", 72, 0)
    write_tone_folder(data / "test", 9, 1)
    choose("gmm+pairs")
    weak = ["acoustic=gmm", "criterion=[]", "acoustic.gmm.features.deltas=0", "system=pairs"]
    weak += [
        "acoustic.gmm.model.word_states=1",
        "acoustic.gmm.model.silence_states=1",
        "cross_validation.below_words=1000",
    ]
    pairs = [
        f"system.pairs.classifiers.{key}" for key in ("states=2", "gaussians=[1]", "spaces=[m]")
    ]
    status, table, err = train(data, tmp_path, *weak, *pairs, "system.pairs.folds=3")
    assert status == 0, err
    systems = json.loads((tmp_path / "results.json").read_text())["systems"]
    assert systems["gmm+pairs"]["pairs"]["down/up"]["kept"] and "down/up" in table
    assert systems["gmm+pairs"]["average"] < systems["gmm"]["average"] - 10
    printed = call("transcribe", tmp_path, *(data / "test").glob("*.wav"))[1]
    assert (
        sorted(printed.splitlines())
        == (tmp_path / "hyp/gmm+pairs/test.txt").read_text().splitlines()
    )

    found = results(data, tmp_path, *weak, "system.pairs.min_examples=500")
    assert "gmm+pairs: confused pairs skipped for too few examples: 1." in found["notes"]
    assert found["systems"]["gmm+pairs"]["sets"] == found["systems"]["gmm"]["sets"]


@pytest.mark.parametrize(
    ("overrides", "name"),
    [
        (["space=segments", "system=pairs", "system.pairs.min_examples=5"], "gmm+pairs"),
        (["system=keshet", "system.keshet.models=[gmm]"], "gmm+keshet"),
    ],
)
def test_timit_offers_them(tmp_path, overrides, name):
    settings = [
        f"corpus.root={trees.make_timit(tmp_path / 'corpus')}",
        f"out={tmp_path}/run",
        *SMALL[:2],
    ]
    settings += ["acoustic=gmm", "criterion=[]", "cluster.workers=1"]
    status, _, err = call("train", "recipe=timit", *settings, *overrides)
    assert status == 0, err
    system = json.loads((tmp_path / "run/results.json").read_text())["systems"][name]
    assert system["sets"]["core"]["words"] == 65 and system["average"] < 30
    assert "pairs" not in name or system["pairs"]["ih/ix"]["contested"] > 0
