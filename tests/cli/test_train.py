"""Whole runs through the command line, on a corpus of tones."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from runs import GMM_ONLY, SMALL_NETWORK, call, kinds, results, stages, train
from safetensors.torch import load_file
from toys import RATE, TONES, speak, write_tone_folder

from asrstruct.experiment.results.run_folder import claim


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data") / "tönes (1), 'quoted'"
    write_tone_folder(folder / "train", 48, seed=0)
    write_tone_folder(folder / "test", 12, seed=1)
    return folder


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "full"
    return out, results(data, out, *SMALL_NETWORK)


@pytest.fixture
def copied(run, tmp_path):
    return shutil.copytree(run[0], tmp_path / "run")


def test_every_system_is_reported_and_scores_as_its_files_do(run):
    out, found = run
    heads = [f"{m}+{c}" for m in ("gmm", "hybrid", "gmm+hybrid") for c in ("cml", "margin", "mbr")]
    assert set(found["systems"]) == {"gmm", "hybrid", *heads}
    assert "custom" in (out / "config.yaml").read_text()
    for name, system in found["systems"].items():
        scored = call("score", out / "ref/test.txt", out / f"hyp/{name}/test.txt", "--json")[1]
        assert json.loads(scored).items() >= system["sets"]["test"].items()
        assert system["average"] == system["sets"]["test"]["wer"] < 30
        if name in heads:
            base = found["systems"][system["base"]]
            assert system["dev"]["smoothed_wer"] <= base["dev"]["smoothed_wer"]
        else:
            assert system["base"] is None


def test_the_saved_model_transcribes_as_the_best_system_did(data, run):
    out, found = run
    status, printed, _ = call("transcribe", out / "model", *(data / "test").glob("*.wav"))
    expected = (out / f"hyp/{found['best']}/test.txt").read_text()
    assert status == 0
    assert sorted(printed.splitlines()) == sorted(expected.splitlines())


def test_transcribe_resamples_and_goes_on_past_a_bad_file(run, tmp_path):
    samples = speak(["down", "high"], np.random.default_rng(5))
    doubled = 2 * np.fft.irfft(np.fft.rfft(samples), 2 * len(samples))
    soundfile.write(tmp_path / "wide.flac", np.stack([doubled, doubled], 1), 2 * RATE)
    soundfile.write(tmp_path / "quiet.wav", np.zeros(RATE), RATE)
    (tmp_path / "bad.wav").write_text("not audio")
    files = [tmp_path / name for name in ("bad.wav", "wide.flac", "quiet.wav")]
    status, printed, err = call("transcribe", run[0], *files)
    assert (status, printed) == (1, "wide down high\nquiet\n")
    assert "bad.wav" in err


def test_a_rerun_does_no_work_and_a_change_redoes_only_what_depends_on_it(data, run, copied):
    before = stages(copied)
    assert results(data, copied, *SMALL_NETWORK) == run[1]
    assert stages(copied) == before
    results(data, copied, *SMALL_NETWORK, "criterion.margin.margin=1.5")
    margins = {f"{model}+margin" for model in ("gmm", "hybrid", "gmm+hybrid")}
    assert kinds(stages(copied) - before) - {"confidences"} == margins | {"decoding"} | {
        f"{name}-test" for name in margins
    }


def test_a_stage_that_was_cut_short_is_done_again(data, run, copied):
    (weights,) = (copied / "cache").glob("hybrid2-*/network.safetensors")
    whole = weights.read_bytes()
    weights.write_bytes(whole[:100])
    assert results(data, copied, *SMALL_NETWORK) == run[1]
    assert weights.read_bytes() == whole


def test_fewer_systems_leave_no_stale_hypotheses(data, copied):
    assert set(results(data, copied, *GMM_ONLY)["systems"]) == {"gmm", "gmm+margin"}
    assert {path.name for path in (copied / "hyp").iterdir()} == {"gmm", "gmm+margin"}


@pytest.mark.parametrize(
    "overrides",
    [
        ["space=dense", "criterion=[cml,margin,mbr]"],
        ["cross_fit=false", "grammar.kind=loop"],
        ["scorespace=[all_likelihoods,bias]"],
        ["acoustic.gmm.model.min_word_count=null"],
    ],
)
def test_other_choices_run(data, copied, overrides):
    systems = results(data, copied, *GMM_ONLY, *overrides)["systems"]
    assert len(systems) > 1
    assert all(system["average"] < 30 for system in systems.values())


def test_all_features_train_together_and_are_saved(data, copied, ever_better):
    names = [path.stem for path in (Path(__file__).parents[2] / "conf/scorespace").iterdir()]
    names.remove("lattice_posteriors")
    names.remove("speaking_rate")
    names.remove("causal_lm")  # these two rescore a trained head's lists
    names.remove("attention_model")
    names.remove("pronunciations")  # each word has just one
    blocks = [f"scorespace.derivatives.{b}_spread=0.01" for b in ("variances", "weights", "output")]
    chosen = [f"scorespace=[{','.join(names)}]", *blocks, "criterion=cml", "criterion.cml.boost=30"]
    chosen += ["space.pruning.beam=200", "space.pruning.starts_per_frame=1"]
    assert results(data, copied, *SMALL_NETWORK, *chosen)["best"] == "gmm+hybrid+cml"
    saved = load_file(copied / "model/weights.safetensors")
    learned = {key.split(".")[2].split("/")[0] for key in saved if "/" in key and saved[key].any()}
    assert learned == set(names) - {"phone_likelihood", "new_words"}
    printed = call("transcribe", copied, *(data / "test").glob("*.wav"))[1]
    expected = (copied / "hyp/gmm+hybrid+cml/test.txt").read_text()
    assert sorted(printed.splitlines()) == sorted(expected.splitlines())


def test_the_gradient_can_go_on_into_the_network(data, copied, ever_better):
    switches = ["criterion=cml", "combine=false", "training.through_network=true"]
    assert results(data, copied, *SMALL_NETWORK, *switches)["best"] == "hybrid+cml"
    (start,) = (copied / "cache").glob("hybrid1-*/network.safetensors")
    saved = load_file(copied / "model/weights.safetensors")
    before = load_file(start)
    del before["counts"]
    for name, weights in before.items():
        assert not torch.equal(saved[f"acoustic.hybrid.networks.0.{name}"], weights)


def test_a_lexicon_an_arpa_file_and_a_hopeless_utterance(data, tmp_path):
    data = shutil.copytree(data, tmp_path / "data")
    text = data / "train/text"
    text.write_text(re.sub(r"(?m)^(train\d0) .*$", r"\1" + " up" * 40, text.read_text()))
    entries = [f"{word.upper()} {first} {second}" for word, (first, second) in TONES.items()]
    (data / "words.dic").write_text("\n".join([*entries, "UP(2) 500 1500 1500", "LOW 500 500"]))
    unigrams = "".join(f"-0.7 {word}\n" for word in ["<s>", "</s>", "low", *TONES])
    (data / "lm.arpa").write_text(f"\\data\\\nngram 1=6\n\n\\1-grams:\n{unigrams}\n\\end\\\n")
    extras = [
        f"corpus.lexicon={data}/words.dic",
        f"corpus.lm={data}/lm.arpa",
        f"corpus.dev={data}/test",
    ]
    found = results(data, tmp_path / "run", *GMM_ONLY, *extras)
    assert len(found["too_short"]) == 4
    assert any("too short" in note for note in found["notes"])
    assert found["systems"]["gmm+margin"]["average"] < 30
    assert '"low"' in (tmp_path / "run/model/model.json").read_text()


def test_all_bad_data_is_listed_before_any_training(data, tmp_path):
    data = shutil.copytree(data, tmp_path / "data")
    (data / "train/train3.wav").unlink()
    (data / "test/test1.wav").write_text("not audio")
    with (data / "train/text").open("a") as text:
        text.write("train0 up\n")
    status, _, err = train(data, tmp_path / "run")
    assert status == 1
    for place in ("train/wav.scp:4", "test/wav.scp:2", "train/text:49"):
        assert place in err
    assert not list(tmp_path.glob("run/cache/gmm*"))


def test_a_folder_that_is_not_a_run_folder_is_left_alone(data, tmp_path):
    (tmp_path / "results.json").write_text("mine")
    status, _, err = train(data, tmp_path)
    assert status == 1 and "not a run folder" in err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_two_runs_cannot_share_a_folder(data, tmp_path):
    with claim(tmp_path):
        assert "another run" in train(data, tmp_path)[2]


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("criterion=hinge", "cml, margin, mbr"),
        ("acoustic=hybird", "hybrid, hybrid_mmi"),
        ("trainig.epochs=2", "trainig"),
        ("training.epochs=many", "training.epochs must be a whole number"),
        ("training.epochs=0", "training.epochs must be positive"),
        ("+training.speed=3", "training.speed: there is no such setting"),
        ("acoustic.gmm.features.kind=lpc", "mfcc, fbank"),
        ("device=abacus", "device=abacus"),
        ("training.through_network=true", "acoustic=hybrid"),
        ("=", "bad configuration"),
    ],
)
def test_bad_settings_are_refused_before_any_work(data, tmp_path, override, cause):
    status, _, err = train(data, tmp_path / "run", "acoustic=gmm", override)
    assert status == 1 and cause in err
    assert not (tmp_path / "run").exists()
