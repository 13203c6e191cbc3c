import numpy as np
import pytest
from runs import GMM_ONLY, call, results, train
from toys import write_tone_folder

from asrstruct.frontend.spectral import FeatureConfig
from asrstruct.heads.gate_inputs import GateInputs
from asrstruct.heads.kernel import Kernel
from asrstruct.heads.linearising import flat_weights
from asrstruct.heads.mixture import Mixture
from asrstruct.system.storage import load_system

MIXTURES = ["infinite_bayesian", "infinite_cml", "infinite_margin", "finite", "infinite_svm"]


def short(*names):
    keys = ["sweeps=3", "burn_in=1", "thinning=1", "lists.beam=60", "significance=1"]
    return [f"mixture=[{','.join(names)}]", *(f"mixture.{n}.{key}" for n in names for key in keys)]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tones")
    write_tone_folder(folder / "train", 24, 0)
    write_tone_folder(folder / "test", 4, 1)
    return folder


@pytest.fixture
def run(data, tmp_path):
    return lambda *overrides: results(data, tmp_path / "run", f"cache={data}/cache", *overrides)


def assert_transcribes(model, data):
    status, out, err = call("transcribe", model, *sorted((data / "test").glob("*.wav")))
    assert (status, out) == (0, (data / "test/text").read_text()), err


def test_every_mixture_is_trained_recorded_and_saved(run, data, tmp_path, choose):
    choose("gmm+infinite_margin")
    systems = run("acoustic=gmm", "criterion=[cml,margin]", *short(*MIXTURES))["systems"]
    for name in MIXTURES:
        own = systems[f"gmm+{name}"]
        assert (own["base"], own["average"], len(own["sweeps"])) == ("gmm", 0, 3)
        assert own["expert"] in ("gmm+cml", "gmm+margin") and "expert_gain" in own
        taken = [sum(expert.values()) for expert in own["experts"]]
        assert taken == [size for size in own["sweeps"][-1]["sizes"] if size]
    assert isinstance(load_system(tmp_path / "run/model").head, Mixture)
    assert_transcribes(tmp_path / "run", data)
    status, out, _ = call("transcribe", tmp_path / "run", data / "test/test1.wav", "--ctm")
    assert (status, len(out.splitlines())) == (0, 2)
    status, out, _ = call("align", tmp_path / "run", data / "test")
    assert (status, len(out.splitlines())) == (0, 7)
    assert call("adapt", tmp_path / "run", data / "test", tmp_path / "new")[0] == 0
    assert_transcribes(tmp_path / "new", data)
    assert not list((data / "cache").rglob("*.checkpoint"))


@pytest.mark.parametrize(
    "space",
    [["space=dense"], ["space=lattice"], ["cross_validation={below_words:1000,folds:2}"]],
    ids=["dense", "lattice", "cross-validated"],
)
def test_a_mixture_of_kernel_experts_on_any_space(run, data, tmp_path, choose, space):
    choose("gmm+finite")
    small = ["head.budget=4", "head.projections=2", "scorespace=[likelihood,duration]"]
    found = run(*GMM_ONLY, *space, "head=kernel", *small, *short("finite"))
    assert found["systems"]["gmm+finite"]["average"] == 0
    expert = load_system(tmp_path / "run/model").head.expert
    assert isinstance(expert, Kernel) and expert.whitening.any()
    assert_transcribes(tmp_path / "run", data)


def test_one_kind_of_speech_gets_one_expert_and_the_single_heads_words(run, tmp_path):
    found = run(*GMM_ONLY, "mixture=infinite_margin", "mixture.infinite_margin.sweeps=6")
    own = found["systems"]["gmm+infinite_margin"]
    assert {sweep["experts"] for sweep in own["sweeps"]} == {1} and own["scale"] == 0
    assert any("no sign of wanting different weights" in note for note in found["notes"])
    single, mixed = (tmp_path / f"run/hyp/gmm+{n}/test.txt" for n in ("margin", "infinite_margin"))
    assert single.read_text() == mixed.read_text()


def test_a_gate_hears_speakers_in_a_saved_model_as_in_its_run(run, tmp_path, choose, monkeypatch):
    def spy(own, utterances):
        heard.append(of_frames(own, utterances))
        return heard[-1]

    def counted(own, samples):
        computed.append(len(samples))
        return compute(own, samples)

    heard, of_frames, computed, compute = [], GateInputs.of_frames, [], FeatureConfig.compute
    monkeypatch.setattr(GateInputs, "of_frames", spy)
    choose("gmm+finite")
    keys = ["gate={by:speaker,rate:1,speaker:2}", "scales=[1]", "recentre=false", "criterion=cml"]
    keys = [*short("finite"), *(f"mixture.finite.{key}" for key in keys), "criterion.cml.boost=40"]
    write_tone_folder(test := tmp_path / "test", 4, 1, speakers=2)
    keys += ["space.pruning.beam=200", "acoustic.gmm.scale=0.01", f"corpus.test={test}"]
    own = run("acoustic=gmm", "criterion=cml", *keys)["systems"]["gmm+finite"]
    speakers = [speaker for taken in own["experts_by"]["speaker"] for speaker in taken]
    assert len(speakers) == len({*speakers}) > 1
    page = (tmp_path / "run/report.html").read_text()
    assert "Number of experts" in page and "By speaker" in page and "By condition" not in page

    in_run, audio = [*heard], sorted(test.glob("*.wav"))
    heard.clear()
    monkeypatch.setattr(FeatureConfig, "compute", counted)
    status, out, err = call("transcribe", tmp_path / "run", *audio, "--utt2spk", test / "utt2spk")
    assert (status, out) == (0, (tmp_path / "run/hyp/gmm+finite/test.txt").read_text()), err
    assert len(heard) == 2
    assert all(any(np.allclose(x, y, atol=1e-3) for y in in_run) for x in heard)
    assert len(computed) == len(audio)
    assert call("transcribe", tmp_path / "run", audio[0])[0] == 0


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        (["concentration=1e-30"], "gmm+infinite_margin: the chain never left one expert"),
        (["concentration=1e30", "max_experts=2"], "gmm+infinite_margin: the chain reached"),
        (["criterion=mbr"], "Mixture infinite_margin was not trained"),
    ],
)
def test_a_chain_that_is_stuck_or_unused_says_so(run, keys, note):
    keys = [
        f"mixture.infinite_margin.{k}" for k in ("experts=1", "sample_concentration=false", *keys)
    ]
    assert any(note in own for own in run(*GMM_ONLY, *short("infinite_margin"), *keys)["notes"])


@pytest.mark.parametrize(
    ("overrides", "recorded"),
    [
        (["trainer=lbfgs", "criterion=cml", "training.l1=0.5"], "objective"),
        (["trainer=rprop", "criterion=mbr", "training.l1=0.5"], "objective"),
        (["trainer=perceptron", "trainer.loss_augmented=true"], "mistakes"),
        (["trainer=cutting_plane", "trainer.passes=4"], "duality_gap"),
        (["criterion=margin", "training.l1=0.5"], None),
    ],
)
def test_each_trainer_moves_the_saved_weights(
    run, data, tmp_path, ever_better, overrides, recorded
):
    features = "scorespace=[likelihood,bias,word_ngrams,pronunciations]"
    hard = ["++criterion.margin.margin=40", "++criterion.cml.boost=40", "++criterion.mbr.boost=9"]
    hard += ["space.pruning.beam=200", "acoustic.gmm.scale=0.01"]
    found = run("acoustic=gmm", features, "scorespace.word_ngrams.order=3", *hard, *overrides)
    _, own = found["systems"].values()
    assert recorded is None or recorded in own["solver"][0]
    weights = flat_weights(load_system(tmp_path / "run/model").head)
    assert weights.any()
    if "training.l1=0.5" in overrides:
        assert own["weights"] == {"all": len(weights), "nonzero": (weights != 0).sum()}
    assert call("transcribe", tmp_path / "run", data / "test/test1.wav")[0] == 0


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("trainer=perceptron criterion=cml", "needs criterion=margin"),
        ("trainer=cutting_plane training.l1=1", "needs training.l1=0"),
        ("trainer=cutting_plane space=dense criterion.margin.cost=exact_words", "needs a lattice"),
        ("trainer=lbfgs trainer.passes=0", "trainer.passes must be positive"),
        ("trainer=lbfgs training.through_network=true", "needs trainer=adam"),
        ("mixture=finite training.through_network=true", "no mixture on a network"),
        ("head=kernel head.kind=linear", "head.kind must be"),
        ("head=kernel scorespace=word_ngrams", "needs a feature of segments"),
        ("scorespace=word_ngrams scorespace.word_ngrams.order=5", "order from 1 to 4"),
        ("mixture=finite mixture.finite.criterion=mmi", "there is no mmi"),
        ("mixture=finite mixture.finite.burn_in=99", "burn_in must lie below"),
        ("mixture=finite mixture.finite.shared_l2=0", "shared_l2 must be positive"),
        ("mixture=finite mixture.finite.scales=[2]", "scales must be numbers from 0 to 1"),
        ("mixture=finite mixture.finite.gate.by=noise", "must be utterance or speaker"),
        ("mixture=finite mixture.finite.gate={by:speaker,scores:1}", "needs gate.scores=0"),
        ("mixture=finite mixture.finite.concentration=0", "concentration must be positive"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(data, tmp_path, overrides, message):
    status, _, err = train(data, tmp_path / "run", *overrides.split())
    assert status == 1 and message in err
    assert not (tmp_path / "run").exists()


@pytest.fixture
def swapped(data, tmp_path):
    """A speaker who says "up" for "down", and the reverse."""
    folder, other = tmp_path / "swapped", {"up": "down", "down": "up"}
    said = write_tone_folder(folder, 12, 2, speakers=1)
    lines = (" ".join([key, *(other.get(w, w) for w in words)]) for key, words in said.items())
    (folder / "text").write_text("\n".join(lines))
    return folder


@pytest.mark.parametrize("space", ["pruned", "lattice", "dense"])
def test_adaptation_moves_a_head_as_far_as_its_prior_lets_it(run, swapped, tmp_path, choose, space):
    choose("gmm")
    run(*GMM_ONLY, f"space={space}")
    model, moved = tmp_path / "run", []
    for l2 in (1, 1000):
        keys = ["trainer=lbfgs", "trainer.passes=4", "training.epochs=1", f"training.l2={l2}"]
        status, out, err = call("adapt", model, swapped, tmp_path / f"m{l2}", *keys)
        assert status == 0, err
        before, after = map(float, out.replace(". Wrote", " ").split()[6:9:2])
        assert after < before
        moved.append(flat_weights(load_system(model := tmp_path / f"m{l2}").head))
    assert 0 < abs(moved[1] - moved[0]).max() < abs(moved[0]).max() / 20


def test_adaptation_names_its_bad_input_and_loses_nothing(run, swapped, tmp_path):
    run(*GMM_ONLY)
    model, out = tmp_path / "run", tmp_path / "out"

    def error(*arguments):
        status, _, err = call("adapt", model, *arguments)
        assert status == 1
        return err

    assert "name another folder" in error(swapped, model / "model")
    assert "left alone" in error(swapped, swapped)
    assert "takes only keys under" in error(swapped, out, "acoustic=gmm")
    assert "one criterion" in error(swapped, out, "criterion=[cml,mbr]")
    assert "nowhere: no such file or folder" in error(tmp_path / "nowhere", out)
    text = swapped / "text"
    text.write_text(text.read_text().replace("swapped1 ", "swapped1 left "))
    assert f"{text}:2: 'left' is not in the model's vocabulary" in error(swapped, out)
    assert not out.exists()
