"""Every option is trained on the stand-in and saved. A process with no GPU then transcribes."""

import json

import licensed_trees
import numpy as np
import pytest
from ctc_models import emission_keys, write_emissions, write_network
from runs import SMALL, call
from sentence_models import sentence_keys
from stand_in.recipes import (
    SCORESPACES,
    SMALL_TDNNF,
    keys,
    on_tones,
    options,
    small_gmms,
    small_network,
    train_and_save_all,
)
from toys import TONES

from asrstruct.experiment.config.composition import compose_config
from asrstruct.frontend.ctc_network import Network
from asrstruct.frontend.pretrained import PretrainedFeatures
from asrstruct.recognizer import Recognizer
from asrstruct.spaces.export import path_lattice

pytestmark = pytest.mark.stand_in


def listed(group, names):
    return f"{group}=[{','.join(names)}]"


def once(*names):
    return [f"acoustic.{name}.epochs=1" for name in names]


def headless(*names):
    return [f"acoustic.{name}.heads=[]" for name in names]


OF_FRAMES = "scorespace=[likelihood,derivatives,statistics,transitions,all_likelihoods]"
MIXTURES = options("mixture")
SHORT_CHAINS = [
    key
    for name in MIXTURES
    for key in keys(f"mixture.{name}", "sweeps=2", "burn_in=1", "thinning=1", "lists.size=2")
]
CASES = {
    "gmms": [
        "acoustic=[gmm,triphone,graphemic,lda,sat,vts,gmm_mmi,gmm_mpe,hcrf]",
        *small_gmms("triphone", "graphemic", "lda", "clean"),
        *once("gmm_mmi", "gmm_mpe", "hcrf"),
        *headless("gmm", "graphemic", "lda", "gmm_mmi", "gmm_mpe"),
        *("space=pruned", "criterion=margin", "votes=[[gmm,sat]]", OF_FRAMES),
        *("acoustic.sat.rounds=1", "acoustic.vts.iterations=1"),
    ],
    "networks": [
        "acoustic=[hybrid,hybrid_mmi,hybrid_mpe,memm,tandem,tandem_mpe,tandem_sat,graphemic_sat]",
        *(key for name in ("hybrid", "memm", "bottleneck") for key in small_network(name)),
        *small_gmms("tandem", "graphemic"),
        *once("hybrid_mmi", "hybrid_mpe", "tandem_mpe"),
        *headless("gmm", "graphemic", "hybrid_mmi", "hybrid_mpe", "memm", "tandem", "tandem_mpe"),
        *headless("tandem_sat", "graphemic_sat"),
        *keys("acoustic.hybrid", "realignments=1", "precision=16-mixed", "learning_rate=0.03"),
        *("acoustic.bottleneck.bottleneck=4", "acoustic.tandem_sat.rounds=1"),
        *("acoustic.graphemic_sat.rounds=1", "criterion=cml", "head=log_linear", "trainer=adam"),
        *("scorespace=[likelihood,derivatives,posteriors,hidden]", "training.l1=0.1"),
    ],
    "lattices": [
        *("acoustic=tdnnf", *SMALL_TDNNF, "space=lattice", "criterion=mbr", "combine=true"),
        *(listed("scorespace", SCORESPACES), "scorespace.neural_lm.epochs=1"),
        "scorespace.word_ngrams.order=3",
    ],
    "phone arcs": [
        *("acoustic=gmm", "space=lattice", "space.first_pass.arcs=phones", "trainer=lbfgs"),
        *("trainer.passes=2", "criterion=mbr", "criterion.mbr.cost=exact_phones"),
    ],
    "dense": [
        *("acoustic=gmm", "space=dense", "criterion=[cml,margin,mbr]", "head=kernel"),
        *("head.budget=4", "head.projections=2", "scorespace=[likelihood,duration]"),
        *("criterion.cml.cost=overlap", "criterion.mbr.cost=frame"),
    ],
    "frame kernel": [
        *("acoustic=gmm", "head=frame_kernel", "head.budget=8", "trainer=rprop"),
        *("trainer.passes=1", "criterion=cml"),
    ],
    "mixtures": [
        "acoustic=gmm",
        "criterion=[cml,margin]",
        listed("mixture", MIXTURES),
        *SHORT_CHAINS,
    ],
    "further systems": [
        *("acoustic=gmm", "system=[keshet,keshet_kernel,pairs]", "trainer=perceptron"),
        *keys("system.keshet", "models=[gmm]", "training.epochs=1"),
        *keys("system.keshet_kernel", "models=[gmm]", "training.epochs=1", "head.budget=8"),
        *keys("system.pairs", "min_examples=2", "folds=2", "classifiers.gaussians=[1]"),
        *("system.pairs.classifiers.spaces=[m]", "acoustic.gmm.model.min_word_count=null"),
    ],
}
SMALL_FRAME_HEAD = ["folds=2", "epochs=1", "width=8"]
IMPORTED_MODELS = [
    "acoustic=[gmm,htk,pretrained]",
    "criterion=margin",
    "trainer=passive_aggressive",
]
EMISSIONS = ["acoustic=emissions", "criterion=cml", "cross_validation.below_words=0"]
IMPORTED_MODELS += [f"acoustic.pretrained.frame_head.{key}" for key in SMALL_FRAME_HEAD]
EMISSIONS += [f"acoustic.emissions.frame_head.{key}" for key in SMALL_FRAME_HEAD]
IMPORTED_LATTICES = ["acoustic=gmm", "space=imported", "trainer=cutting_plane", "trainer.passes=2"]
SEGMENTS = ["acoustic=gmm", "space=segments", "criterion=margin"]


def test_the_runs_leave_no_option_out():
    overrides = [*CASES.values(), IMPORTED_MODELS, EMISSIONS, IMPORTED_LATTICES, SEGMENTS]
    chosen = [override.partition("=") for run in overrides for override in run]
    for group in ("acoustic", "space", "head", "criterion", "mixture", "system", "trainer"):
        values = [value.strip("[]").split(",") for key, _, value in chosen if key == group]
        assert {name for names in values for name in names} == {*options(group)}


def transcribe_on_gpu(model, audio, given=None):
    """On a GPU that is not the current one."""
    return Recognizer.load(model, "cuda:1").transcribe(audio, given=given)


def check_saved(gpu, out, tones, *flags):
    """Each system gives on a CPU the words that it gave in the run."""
    systems = json.loads((out / "run/results.json").read_text())["systems"]
    audio = sorted((tones / "test").glob("*.wav"))
    for name in systems:
        model, speakers = out / "systems" / name, ("--utt2spk", tones / "test/utt2spk")
        status, printed, err = call("transcribe", model, *audio, *speakers, *flags)
        assert status == 0, err
        assert printed == (out / f"run/hyp/{name}/test.txt").read_text(), name
        if not flags:
            said = Recognizer.load(model).transcribe(audio[0])
            assert gpu(transcribe_on_gpu, model, audio[0]) == said, name
    return systems


@pytest.mark.parametrize("case", CASES)
def test_systems_that_a_gpu_trained_transcribe_on_a_cpu(gpu, tones, tmp_path, case):
    overrides = [*on_tones(tones), *CASES[case], f"cache={tones}/cache"]
    gpu(train_and_save_all, tmp_path, overrides)
    systems = check_saved(gpu, tmp_path, tones)
    stages = compose_config(overrides)["acoustic"]
    assert {name for name, stage in stages.items() if stage["tested"]} < {*systems}
    assert systems["gmm"]["average"] < 20


def write_htk_models(file):
    random, text = np.random.default_rng(0), "~o <VECSIZE> 13 <MFCC_0>\n"
    for name in ["sil", *{f"t{hertz}": 0 for pair in TONES.values() for hertz in pair}]:
        means = " ".join(f"{x:.2f}" for x in random.normal(0, 5, 13))
        text += f'~h "{name}" <BEGINHMM> <NUMSTATES> 3 <STATE> 2 <MEAN> 13 {means}\n'
        text += f"<VARIANCE> 13 {'400 ' * 13} <TRANSP> 3 0 1 0 0 0.9 0.1 0 0 0 <ENDHMM>\n"
    file.write_text(text)
    return file


def test_imported_models(gpu, tones, tmp_path):
    pytest.importorskip("transformers")
    from toys import write_tiny_ctc_model

    network = write_tiny_ctc_model(tmp_path / "network")
    models = [f"acoustic.htk.models=[{write_htk_models(tmp_path / 'hmmdefs')}]"]
    models += [f"acoustic.pretrained.model={network}", "acoustic.htk.sample_rate=8000"]
    models += ["acoustic.pretrained.bf16=false"]  # or a random network's words would change
    rest = ["cross_validation.below_words=0", "training.batch_frames=1000", *headless("gmm")]
    gpu(train_and_save_all, tmp_path, [*on_tones(tones), *IMPORTED_MODELS, *models, *rest])
    assert {"htk+margin", "pretrained+margin"} < {*check_saved(gpu, tmp_path, tones)}


def test_sentence_features(gpu, tones, tmp_path):
    pytest.importorskip("transformers")
    overrides = [*on_tones(tones), "acoustic=gmm", "criterion=cml", f"cache={tones}/cache"]
    gpu(train_and_save_all, tmp_path, [*overrides, *sentence_keys(tmp_path)])
    assert "gmm+cml+causal_lm+attention_model" in check_saved(gpu, tmp_path, tones)


def test_given_emissions(gpu, tones, tmp_path):
    logits, parts = write_emissions(tones, tmp_path, "sentencepiece"), on_tones(tones)[:4]
    gpu(train_and_save_all, tmp_path, [*parts, *EMISSIONS, *emission_keys(tmp_path)])
    said = gpu(transcribe_on_gpu, tmp_path / "systems/emissions+cml", logits["test2"])
    assert f"test2 {said}\n" in (tones / "test/text").read_text()


def in_bf16_on_gpu(folder):
    import torch

    features = PretrainedFeatures.of(Network(folder), [1, -1])
    samples = np.random.default_rng(0).standard_normal(8000).astype(np.float32)
    exact = features.compute(samples)
    features.use(torch.device("cuda"))
    return float((features.in_bf16().compute(samples) - exact).abs().mean())


def test_a_pretrained_network_in_bf16(gpu, tmp_path):
    pytest.importorskip("transformers")
    assert 0 < gpu(in_bf16_on_gpu, write_network(tmp_path / "network")) < 0.05


def test_imported_lattices(gpu, tones, tmp_path):
    first, lattices = [*on_tones(tones), f"cache={tones}/cache"], tmp_path / "lattices"
    assert call("train", *first, "acoustic=gmm", "criterion=[]", f"out={tmp_path}/first")[0] == 0
    audio = sorted(tones.glob("*/*.wav"))
    assert call("transcribe", tmp_path / "first", *audio, "--write-lattices", lattices)[0] == 0
    given = [f"space.given.paths={lattices}", "scorespace=[bias,lattice_posteriors]"]
    gpu(train_and_save_all, tmp_path, [*first, *IMPORTED_LATTICES, *given])
    assert "gmm+margin" in check_saved(gpu, tmp_path, tones, "--lattices", lattices)


def test_given_segments(gpu, tmp_path):
    corpus = licensed_trees.make_timit(tmp_path / "corpus")
    timit = ["recipe=timit", f"corpus.root={corpus}", *SMALL[:2], *SMALL[3:], *SEGMENTS]
    gpu(train_and_save_all, tmp_path, timit)
    systems = json.loads((tmp_path / "run/results.json").read_text())["systems"]
    assert systems["gmm+margin"]["sets"]["core"]["wer"] < 20
    audio = next(path for path in sorted(corpus.rglob("*")) if path.suffix.lower() == ".wav")
    lines = map(str.split, audio.with_suffix(".PHN").read_text().splitlines())
    given = path_lattice([(phone, int(a) / 16000, int(b) / 16000) for a, b, phone in lines])
    model = tmp_path / "systems/gmm+margin"
    said = Recognizer.load(model).transcribe(audio, given=given)
    assert gpu(transcribe_on_gpu, model, audio, given) == said != ""
