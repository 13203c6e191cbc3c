"""Training on HTK feature files, and using the model."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from layouts import MFCC_E, write_audio, write_lines, write_mlf, write_parameters
from runs import SMALL, SMALL_NETWORK, call
from toys import RATE, TONES, speak

from asrstruct.audio.htk_parameters import ParameterKind
from asrstruct.corpora import custom
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.feature_files import on_feature_files
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.plan import Plan
from asrstruct.frontend.precomputed import GivenFeatures
from asrstruct.frontend.spectral import FeatureConfig


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Training utterances are parts of long files. The test set and lexicon are in capitals."""
    folder, rng = tmp_path_factory.mktemp("features"), np.random.default_rng(0)
    cepstra, texts, script = FeatureConfig(RATE, deltas=0, normalize="none"), {}, []

    def frames(name, count):
        texts[name] = " ".join(rng.choice([*TONES], count))
        return cepstra.compute(speak(texts[name].split(), rng)).numpy()

    for speaker in range(4):
        parts = [frames(f"s{speaker}u{n}", 1 + n % 3) for n in range(6)]
        write_parameters(folder / f"s{speaker}/all.mfc", np.concatenate(parts), packed=True)
        ends = np.cumsum([0, *map(len, parts)])
        script += [
            f"s{speaker}u{n}.mfc=s{speaker}/all.mfc[{ends[n]},{ends[n + 1] - 1}]" for n in range(6)
        ]
    for n in range(3):
        write_parameters(folder / f"t{n}.mfc", frames(f"t{n}", 1 + n))
    write_mlf(folder / "all.mlf", {k: v.upper() if k[0] == "t" else v for k, v in texts.items()})
    write_lines(folder / "train.scp", script)
    write_lines(folder / "test.scp", [f"t{n}.mfc" for n in range(3)])
    write_lines(folder / "lexicon", ["UP a b", "DOWN b a", "HIGH c d"])
    corpus = [f"corpus.{name}={folder}/{name}.scp" for name in ("train", "test")]
    return folder, texts, ["recipe=custom", *corpus, f"corpus.lexicon={folder}/lexicon"]


def test_a_model_is_trained_and_used(data, tmp_path, choose):
    (folder, texts, corpus), run = data, tmp_path / "run"
    choose("gmm+hybrid+margin")
    status, _, err = call(
        "train", *corpus, *SMALL, *SMALL_NETWORK, "criterion=margin", f"out={run}"
    )
    assert status == 0, err
    expected = "".join(f"t{n} {texts[f't{n}']}\n" for n in range(3))
    assert (run / "hyp/gmm/test.txt").read_text() == expected

    write_audio(tmp_path / "sound.wav")
    write_parameters(tmp_path / "other.mfc", np.ones((50, 13)), MFCC_E)
    wrong = [tmp_path / "sound.wav", tmp_path / "other.mfc"]
    status, out, err = call("transcribe", run, *wrong, *sorted(folder.glob("t?.mfc")))
    assert (status, out) == (1, expected)
    assert "sound.wav: the model takes HTK features MFCC_0 (13 values every 10 ms), not aud" in err
    assert "not HTK features MFCC_E" in err

    status, out, err = call("align", run, folder / "test.scp")
    assert [line.split()[4].lower() for line in out.splitlines()] == [
        word for n in range(3) for word in texts[f"t{n}"].split()
    ], err
    status, _, err = call("adapt", run, folder / "test.scp", tmp_path / "new", "training.epochs=1")
    assert status == 0, err


def test_check_names_the_kind(data):
    status, out, _ = call("check", *data[2])
    assert status == 0 and "HTK features, MFCC_0 (13 values every 10 ms)" in out


@pytest.mark.parametrize(
    ("override", "reason"),
    [
        ("acoustic=vts", "noise compensation"),
        ("acoustic.hybrid.copies.speeds=[0.9]", "made from the audio"),
        ("acoustic.gmm.features.normalize=level", "loudness"),
    ],
)
def test_what_needs_audio_is_refused(data, tmp_path, override, reason):
    status, _, err = call("train", *data[2], override, "cluster.workers=1", f"out={tmp_path}")
    assert status != 0 and reason in err and "the corpus has only features" in err


def test_derivatives_are_kept_dropped_or_added():
    frames = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
    frames[:, 2:] = np.arange(30)[:, None]
    kind = ParameterKind("MFCC_0_D", 4, 100000)
    more, fewer = (GivenFeatures.of(kind, n, "mean").compute(frames).numpy() for n in (2, 0))
    np.testing.assert_allclose(fewer, frames[:, :2] - frames[:, :2].mean(0), atol=1e-6)
    np.testing.assert_allclose(more[:, :4], np.hstack([fewer, frames[:, 2:]]))
    np.testing.assert_allclose(more[2:-2, 4:], 1, atol=1e-5)


def test_htk_models_take_feature_files(data, tmp_path, shared_data):
    models = shared_data / "formats/mmf"
    overrides = ["acoustic=htk", f"acoustic.htk.models=[{models}/macros,{models}/hmmdefs]"]
    stages = Plan.read(compose_config([*data[2], *overrides])).acoustic
    corpus = custom.prepare(tmp_path, train=data[0] / "train.scp", test=data[0] / "test.scp")
    stage, cpu = on_feature_files(stages, corpus.features)["htk"], torch.device("cpu")
    assert stage.front_end(corpus, cpu) == GivenFeatures.of(corpus.features, 2, "none")
    with pytest.raises(InputError, match="take MFCC_D_A_0, but the corpus has MFCC_E"):
        stage.front_end(replace(corpus, features=ParameterKind("MFCC_E", 13, 100000)), cpu)
