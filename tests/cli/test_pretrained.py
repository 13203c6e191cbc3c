"""``acoustic=pretrained``, with a tiny random network and with a real one."""

import json
import shutil

import numpy as np
import pytest
import torch
from runs import call
from toys import TONES, write_tiny_ctc_model, write_tone_folder

from asrstruct.errors import InputError
from asrstruct.frontend.ctc_network import Network
from asrstruct.frontend.pretrained import PretrainedFeatures
from asrstruct.recognizer import Recognizer
from asrstruct.system.storage import load_system

transformers = pytest.importorskip("transformers")


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return write_tiny_ctc_model(tmp_path_factory.mktemp("tiny"))


@pytest.fixture(scope="module")
def tones(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    write_tone_folder(folder / "train", 12, seed=0)
    write_tone_folder(folder / "test", 3, seed=1)
    return folder


def train(data, out, *overrides):
    corpus = [f"corpus.train={data}/train", f"corpus.test={data}/test", f"out={out}"]
    quick = ["criterion=cml", "training.epochs=1", "cross_validation.folds=2"]
    quick += [f"acoustic.pretrained.frame_head.{key}" for key in ("folds=2", "epochs=1", "width=8")]
    return call("train", "recipe=custom", "acoustic=pretrained", *corpus, *quick, *overrides)


def assert_transcribes_as_the_run_did(out, audio):
    best = json.loads((out / "results.json").read_text())["best"]
    expected = (out / f"hyp/{best}/test.txt").read_text().splitlines()
    assert sorted(call("transcribe", out, *audio)[1].splitlines()) == sorted(expected)


@pytest.mark.parametrize("space", ["lattice", "pruned"])
def test_the_saved_model_needs_the_original_no_more(tiny, tones, tmp_path, ever_better, space):
    source = shutil.copytree(tiny, tmp_path / "source")
    chosen = [f"acoustic.pretrained.model={source}", "acoustic.pretrained.hidden=true"]
    chosen += ["scorespace=[hidden,posteriors,derivatives,training_text]", f"space={space}"]
    chosen += ["scorespace.derivatives.output_spread=0.01"]
    status, _, err = train(tones, tmp_path / "run", *chosen)
    assert status == 0, err
    assert "2-fold cross-validation" in err
    shutil.rmtree(source)
    assert_transcribes_as_the_run_did(tmp_path / "run", (tones / "test").glob("*.wav"))


def test_a_head_combines_it_with_a_gmm(tiny, tones, tmp_path, choose, ever_better):
    choose("gmm+pretrained+cml")
    chosen = ["acoustic=[gmm,pretrained]", f"acoustic.pretrained.model={tiny}"]
    text = shutil.copytree(tones, tmp_path / "data") / "train/text"
    text.write_text(text.read_text().replace("train2 ", "train2 42 "))
    status, _, err = train(
        text.parents[1], tmp_path / "run", *chosen, "acoustic.gmm.model.gaussians=1"
    )
    assert status == 0, err
    assert "acoustic.pretrained cannot spell: 1 " in err
    assert_transcribes_as_the_run_did(tmp_path / "run", (tones / "test").glob("*.wav"))


@pytest.mark.parametrize("best", ["greedy", "pretrained+cml"])
def test_a_saved_model_says_words_that_training_lacks(
    tiny, tones, tmp_path, best, monkeypatch, ever_better
):
    def named(systems):
        return next(system for system in systems if system.name == best)

    monkeypatch.setattr("asrstruct.experiment.pipeline.best_system", named)
    costs = ["grammar.new_word_cost=0", "grammar.new_letter_cost=0"]
    status, _, err = train(
        tones, run := tmp_path / "run", f"acoustic.pretrained.model={tiny}", *costs
    )
    assert status == 0, err
    assert {*(run / "hyp/greedy/test.txt").read_text().split()} - {
        *TONES,
        "test0",
        "test1",
        "test2",
    }
    assert_transcribes_as_the_run_did(run, audio := sorted((tones / "test").glob("*.wav")))

    (hot := tmp_path / "hot.txt").write_text("who 100\nzebra\n")
    status, out, err = call("transcribe", run, audio[2], "--hotwords", hot)
    assert status == 0 and "who" in out.split() and "hot.txt:2: 'zebra' cannot be spelled" in err
    recognizer = Recognizer.load(run)
    assert recognizer.with_hotwords({"who": 100}).transcribe(audio[2]).split() == out.split()[1:]
    assert [word for word, _, _ in recognizer.align(audio[2], "up wind")] == ["up", "wind"]


def test_a_mixture_on_it_has_gates_that_suit_it(tiny, tones, tmp_path, choose):
    choose("pretrained+infinite_cml")
    keys = ["sweeps=3", "burn_in=1", "significance=1", "scales=[1]", "recentre=false"]
    keys += ["gate.scores=2"]  # which only a gate that hears utterances can see
    chosen = ["mixture=infinite_cml", *(f"mixture.infinite_cml.{key}" for key in keys)]
    chosen += [f"acoustic.pretrained.model={tiny}", "acoustic.pretrained.hidden=true"]
    status, _, err = train(tones, run := tmp_path / "run", *chosen)
    assert status == 0, err
    head = load_system(run / "model").head
    assert [*head.inputs.sizes] == ["scores", "rate", "speaker", "hidden"] and head.offsets.any()
    assert_transcribes_as_the_run_did(run, (tones / "test").glob("*.wav"))


def test_long_audio_goes_through_in_windows_that_keep_every_frame(tiny):
    features = PretrainedFeatures.of(Network(tiny), hidden=False)
    samples = np.random.default_rng(0).standard_normal(8000 * 50).astype(np.float32)
    assert features.frame_rate == 50
    whole = features.network(samples, False)
    torch.testing.assert_close(features.compute(samples), whole, atol=2e-3, rtol=0)


def test_a_network_without_an_output_layer_is_refused(tiny, tmp_path):
    folder = shutil.copytree(tiny, tmp_path / "bare")
    transformers.Wav2Vec2Model(transformers.AutoConfig.from_pretrained(tiny)).save_pretrained(
        folder
    )
    with pytest.raises(InputError, match="must be fine-tuned"):
        Network(folder)


@pytest.mark.slow
def test_wav2vec2_recognises_real_speech(shared_data, tmp_path):
    for name, count in (("train", 6), ("test", 3)):
        source, folder = shared_data / "prompts/train", tmp_path / name
        lines = [x for x in (source / "text").read_text().splitlines() if len(x.split()) < 7]
        lines = lines[:count] if name == "train" else lines[-count:]
        audio = {x.split()[0]: next(source.glob(f"audio/{x.split()[0]}.*")) for x in lines}
        folder.mkdir()
        (folder / "text").write_text("\n".join(lines))
        (folder / "wav.scp").write_text("".join(f"{key} {path}\n" for key, path in audio.items()))
    assert call("estimate-lm", source / "text", "--ids", "-o", tmp_path / "lm.arpa")[0] == 0
    status, _, err = train(tmp_path, tmp_path / "run", f"corpus.lm={tmp_path}/lm.arpa")
    if "wav2vec2-base-960h: cannot be used" in err and "connect" in err:
        pytest.skip("facebook/wav2vec2-base-960h cannot be downloaded")
    assert status == 0, err
    found = json.loads((tmp_path / "run/results.json").read_text())
    assert found["systems"]["pretrained"]["average"] < 15
    assert_transcribes_as_the_run_did(tmp_path / "run", audio.values())
