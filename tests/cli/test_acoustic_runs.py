"""Runs with each kind of acoustic model, on a corpus of tones."""

import inspect
import json
import shutil

import numpy as np
import pytest
import soundfile
import torch
from runs import SMALL_NETWORK, call, results, train
from toys import RATE, TONES, write_tone_folder

from asrstruct.errors import InputError
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.pipeline import train_systems
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.preparation import prepare
from asrstruct.recognizer import Recognizer

ALL_FEATURES = (
    "scorespace=[likelihood,phone_likelihood,bias,duration,derivatives,statistics,transitions,"
    "all_likelihoods,posteriors,hidden,baseline]"
)


def small(*names):
    sizes = ("gaussians=2", "passes=1")
    return [f"acoustic.{name}.model.{size}" for name in names for size in sizes]


TRIPHONE = [*small("triphone"), "acoustic.triphone.model.min_state_frames=20"]
TANDEM = [
    *small("tandem"),
    *(f"acoustic.bottleneck.{key}" for key in ("width=32", "layers=2", "bottleneck=4", "folds=2")),
    "acoustic.bottleneck.batch_frames=300",
]
CASES = {
    "triphone": ["acoustic=triphone", *TRIPHONE],
    "graphemic": ["acoustic=graphemic", *small("graphemic"), "space=lattice"],
    "lda": [
        "acoustic=[triphone,lda]",
        "acoustic.lda.alignments=triphone",
        *TRIPHONE,
        *small("lda"),
    ],
    "sat": ["acoustic=sat"],
    "tandem_sat": ["acoustic=tandem_sat", *TANDEM],
    "tandem_mpe": ["acoustic=tandem_mpe", *TANDEM],
    "gmm_mmi": ["acoustic=gmm_mmi"],
    "vts": ["acoustic=vts", *small("clean"), "acoustic.vts.components=2"],
    "hybrid_mpe": ["acoustic=[sat,hybrid_mpe]", "acoustic.hybrid.append=sat", *SMALL_NETWORK],
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    write_tone_folder(folder / "train", 48, seed=0)
    write_tone_folder(folder / "test", 8, seed=1, speakers=2)
    lines = [
        f"{word} {' '.join(f'f{hertz}' for hertz in tones)}\n" for word, tones in TONES.items()
    ]
    (folder / "lexicon").write_text("".join(lines))
    return folder


def options(data, *overrides):
    return [f"corpus.lexicon={data}/lexicon", f"cache={data}/cache", "criterion=margin", *overrides]


def transcribed(data, out, *flags):
    status, text, err = call("transcribe", out, *sorted((data / "test").glob("*.wav")), *flags)
    assert status == 0, err
    return sorted(text.splitlines())


@pytest.mark.parametrize("name", CASES)
def test_each_model_takes_a_head_and_is_saved(data, tmp_path, choose, ever_better, name):
    choose(f"{name}+margin")
    stages = compose_config([*CASES[name]])["acoustic"]
    alone = [f"acoustic.{m}.heads=[]" for m in stages if m != name and "_target_" in stages[m]]
    found = results(data, tmp_path / "run", *options(data, *CASES[name], *alone, ALL_FEATURES))
    assert found["best"] == f"{name}+margin"
    assert found["systems"][found["best"]]["epoch"] == 1
    assert found["systems"][name]["average"] < 15

    model = shutil.move(tmp_path / "run/model", tmp_path / "moved")
    expected = (tmp_path / f"run/hyp/{name}+margin/test.txt").read_text().splitlines()
    assert transcribed(data, model, "--utt2spk", data / "test/utt2spk") == sorted(expected)
    assert len({*transcribed(data, model)} & {*expected}) >= 7
    recognizer, click = Recognizer.load(model), np.eye(1, 2000, 900)[0]
    for samples in (np.zeros(4000), click, click[800:1010], click[850:950]):
        assert np.isfinite(recognizer.lattice(samples, RATE).acoustic).all()


def test_a_head_combines_triphones_with_a_base_that_has_none(data, tmp_path, choose, ever_better):
    choose("gmm+triphone+margin")
    found = results(data, tmp_path / "run", *options(data, *CASES["triphone"]))
    expected = (tmp_path / "run/hyp/gmm+triphone+margin/test.txt").read_text().splitlines()
    assert found["systems"]["gmm+triphone+margin"]["base"] == "gmm"
    assert transcribed(data, tmp_path / "run") == sorted(expected)


def test_confusion_networks_are_combined_and_saved(data, tmp_path, choose):
    choose("gmm+sat+cnc")
    overrides = ["acoustic=sat", "votes=[[gmm,sat]]", "combine=false"]
    found = results(data, tmp_path / "run", *options(data, *overrides))
    assert found["best"] == "gmm+sat+cnc" and found["systems"][found["best"]]["average"] < 15
    expected = (tmp_path / "run/hyp/gmm+sat+cnc/test.txt").read_text().splitlines()
    speakers = ["--utt2spk", data / "test/utt2spk"]
    assert transcribed(data, tmp_path / "run", *speakers) == sorted(expected)
    timed = transcribed(data, tmp_path / "run", "--ctm", *speakers)
    assert len(timed) == sum(len(line.split()) - 1 for line in expected)
    assert all(0.1 < float(line.split()[3]) < 0.4 for line in timed)


@pytest.mark.parametrize("name", ["gmm_mmi", "gmm_mpe", "hybrid_mmi", "hybrid_mpe"])
def test_sequence_training_lowers_its_loss(data, tmp_path, name):
    weak = ["acoustic.hybrid.epochs=2"] if "hybrid" in name else ["acoustic.gmm.scale=0.003"]
    corpus = [f"corpus.{part}={data}/{part}" for part in ("train", "test")]
    overrides = [f"acoustic={name}", *SMALL_NETWORK * ("hybrid" in name), *weak, *small("gmm")]
    overrides += [f"acoustic.{name}.{key}" for key in ("epochs=4", "batch_frames=1000")]
    config = compose_config(["recipe=custom", *corpus, *options(data, *overrides)])
    plan, trained = Plan.read(config), {}
    plan, work = prepare(plan)
    for stage in plan.acoustic:
        trained[stage] = plan.acoustic[stage].train(stage, work, trained)
    losses = json.loads((data / f"cache/{name}-{trained[name].key}/losses.json").read_text())
    assert sum(losses[2:]) < sum(losses[:2])
    before, after = trained[name.split("_")[0]].model, trained[name].model
    batch = work.features("dev", after.front_end).batch([0])
    assert not torch.allclose(before(*batch), after(*batch), atol=1e-3)


class Recurrent(torch.nn.Module):
    def __init__(self, dim, size):
        super().__init__()
        self.layer = torch.nn.GRU(dim, size, batch_first=True)

    def forward(self, features, lengths):
        return self.layer(features)[0]


def test_a_network_of_ones_own_is_loaded_only_if_trusted(data, tmp_path, choose, monkeypatch):
    choose("hybrid")
    (tmp_path / "own_networks.py").write_text(f"import torch\n\n{inspect.getsource(Recurrent)}")
    monkeypatch.syspath_prepend(tmp_path)
    name = "own_networks.Recurrent"
    own = [f"acoustic.hybrid.network={name}", "+acoustic.hybrid.network_options.size=16"]
    own += ["acoustic.hybrid.epochs=2", "acoustic.hybrid.heads=[]"]
    results(data, tmp_path / "run", *options(data, *SMALL_NETWORK, *own))
    expected = (tmp_path / "run/hyp/hybrid/test.txt").read_text().splitlines()
    assert transcribed(data, tmp_path / "run", "--trust", name) == sorted(expected)
    with pytest.raises(InputError, match=f"--trust {name}"):
        Recognizer.load(tmp_path / "run")


def test_changed_copies_realignment_and_mixed_precision(data, tmp_path):
    (tmp_path / "noise").mkdir()
    soundfile.write(tmp_path / "noise/hiss.wav", np.random.default_rng(0).random(9000) - 0.5, 16000)
    settings = [
        *("copies.speeds=[0.95]", f"copies.noise={tmp_path}/noise", "copies.snrs=[20,30]"),
        *("realignments=1", "precision=bf16-mixed", "layers=2", "dilation=2", "heads=[]"),
    ]
    own = [f"acoustic.hybrid.{setting}" for setting in settings]
    found = results(data, tmp_path / "run", *options(data, *SMALL_NETWORK, *own))
    assert found["systems"]["hybrid"]["average"] < 15


def test_digital_silence_and_a_speaker_with_one_short_utterance(data, tmp_path):
    folder = shutil.copytree(data, tmp_path / "data", ignore=shutil.ignore_patterns("cache"))
    soundfile.write(folder / "train/mute.wav", np.zeros(1200), RATE)
    for file, line in {"wav.scp": "mute.wav", "text": "up", "utt2spk": "nobody"}.items():
        with (folder / "train" / file).open("a") as opened:
            opened.write(f"mute {line}\n")
    with (folder / "lexicon").open("a") as opened:
        opened.write("unsaid f1500 f3200 f500\n")
    corpus = [f"corpus.{part}={folder}/{part}" for part in ("train", "test")]
    chain = ["acoustic=[triphone,lda,sat,vts]", "acoustic.sat.start=lda", "combine=false"]
    chain += ["acoustic.lda.alignments=triphone", f"corpus.dev={folder}/test", *TRIPHONE]
    settings = options(folder, *chain, *small("gmm", "lda", "clean"), "training.epochs=1")
    plan = Plan.read(compose_config(["recipe=custom", *corpus, *settings]))
    plan, work = prepare(plan)
    for system in train_systems(plan, work)[1]:
        model = system.models.base.model
        emissions = model(*work.features("train", model.front_end).batch([48]))
        assert emissions.isfinite().all(), system.name
        assert all(weights.isfinite().all() for weights in system.head.parameters()), system.name


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["acoustic=vts", "acoustic.vts.start=gmm"], "normalize set to level"),
        (["acoustic=[hybrid,sat]", "acoustic.sat.start=hybrid"], "not a plain GMM"),
        (["acoustic=tandem", "acoustic.bottleneck.bottleneck=null"], "has no bottleneck"),
        (["acoustic=hybrid_mpe", "acoustic.hybrid_mpe.start=gmm"], "not a hybrid"),
        (["acoustic=triphone", "space=lattice", "space.first_pass.arcs=phones"], "triphone"),
        (["acoustic.hybrid.network=no.such.Class"], "cannot be imported"),
        (["acoustic.hybrid.copies.noise=/no/such"], "folder of noise"),
        (["acoustic.hybrid.copies.speeds=[fast]"], "must be a number"),
        (["acoustic.gmm.heads=[mmi]"], "mmi is not a criterion"),
        (["votes=[[gmm,hybird]]"], "hybird is not one of"),
    ],
)
def test_choices_that_cannot_work_are_refused(data, tmp_path, overrides, cause):
    status, _, err = train(data, tmp_path / "run", *overrides)
    assert status == 1 and cause in err
    assert not (tmp_path / "run").exists()
