"""A run calibrates its model's confidences on development data, and judges them on the tests."""

import json
import shutil

import numpy as np
import pytest
import soundfile
from runs import GMM_ONLY, SMALL_NETWORK, call, results
from toys import RATE, write_tone_folder

from asrstruct.evaluation.confidence import confidence_quality
from asrstruct.evaluation.scoring import aligned_truths
from asrstruct.experiment.results import confidences
from asrstruct.system.calibration import FEATURES


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """The development and test sets are noisy, and some of their transcripts are wrong."""
    folder, rng = tmp_path_factory.mktemp("tones"), np.random.default_rng(0)
    for seed, (name, count) in enumerate({"train": 24, "dev": 16, "test": 12}.items()):
        write_tone_folder(folder / name, count, seed)
        for path in sorted((folder / name).glob("*.wav"))[::2] if seed else ():
            samples, _ = soundfile.read(path)
            soundfile.write(path, samples + 0.01 * rng.standard_normal(len(samples)), RATE)
        text = folder / name / "text"
        text.write_text(text.read_text().replace("down", "up", 4 * bool(seed)))
    return folder


def saved(out):
    return json.loads((out / "model/model.json").read_text())["calibration"]


def assert_the_model_gives_the_reported_figures(data, out, found):
    said = {x.split()[0]: x.split()[1:] for x in (data / "test/text").read_text().splitlines()}
    status, printed, err = call("transcribe", out, data / "test", "--format", "json")
    given, right = [], []
    for line in map(json.loads, printed.splitlines()):
        words = line["text"].split()
        given += [word["confidence"] for word in line["words"]]
        right += [
            a == b for a, b in zip(aligned_truths(said[line["id"]], words), words, strict=True)
        ]
    own, reported = confidence_quality(np.array(given), np.array(right)), found["sets"]["test"]
    assert status == 0 and reported["wrong"] == right.count(False) > 0, err
    assert (own["nce"], own["ece"]) == pytest.approx((reported["nce"], reported["ece"]), abs=0.01)


@pytest.mark.parametrize(
    "best", ["gmm+margin", pytest.param("gmm+hybrid+cnc", marks=pytest.mark.slow)]
)
def test_the_saved_model_is_calibrated_and_the_test_text_plays_no_part(
    data, tmp_path, monkeypatch, choose, ever_better, best
):
    monkeypatch.setattr("asrstruct.system.calibration._ENOUGH_ERRORS", 2)
    choose(best)
    voting = [*SMALL_NETWORK, "criterion=[]", "votes=[[gmm,hybrid]]"]
    settings = [f"corpus.dev={data}/dev", *(voting if "cnc" in best else GMM_ONLY)]
    found = results(data, out := tmp_path / "run", *settings)["confidence"]
    assert (found["dev"]["system"], found["dev"]["features"]) == (best, [*FEATURES])
    assert_the_model_gives_the_reported_figures(data, out, found)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert f"<td>{found['all']['nce']:.3f}</td>" in page and "Reliability" in page

    before, other = saved(out), shutil.copytree(data / "test", tmp_path / "other")
    (other / "text").write_text((other / "text").read_text().replace("high", "up"))
    for stage in out.glob("cache/confidences-*"):
        shutil.rmtree(stage)
    changed = results(data, out, *settings, f"corpus.test={other}")["confidence"]
    assert saved(out) == before and changed["all"]["wrong"] > found["all"]["wrong"]


def test_under_cross_validation_each_fold_is_decoded_by_a_head_without_it(
    data, tmp_path, monkeypatch, choose, ever_better
):
    decode, used = confidences._decode, {}

    def noted(decoder, sets, batch):
        folds = {sets[0].work.validation_folds[u.group] for u in sets[0].utterances(batch)}
        used.setdefault(decoder.head, set()).update(folds)
        return decode(decoder, sets, batch)

    monkeypatch.setattr(confidences, "_decode", noted)
    choose("gmm+margin")
    folds = "cross_validation={below_words:1000,folds:2}"
    found = results(data, tmp_path, *GMM_ONLY, folds)["confidence"]
    assert [*used.values()] == [{0}, {1}] and found["dev"]["features"] == ["posterior"]
    assert_the_model_gives_the_reported_figures(data, tmp_path, found)
