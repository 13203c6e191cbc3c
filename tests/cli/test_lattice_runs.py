"""Whole runs with a first pass or imported lattices, on a corpus of tones."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from runs import GMM_ONLY, SMALL_NETWORK, call, kinds, results, stages, train
from safetensors.torch import load_file
from toys import TONES, write_tone_folder

from asrstruct.lattice import best_path, read_lattices, write_kaldi_lattices

FEATURES = {path.stem for path in (Path(__file__).parents[2] / "conf/scorespace").iterdir()}
FIRST_PASS = ["space=lattice", "grammar.kind=ngram"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    write_tone_folder(folder / "train", 36, seed=0)
    write_tone_folder(folder / "test", 9, seed=1)
    return folder


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "first-pass"
    return out, results(data, out, *GMM_ONLY, *FIRST_PASS)


@pytest.fixture
def copied(run, tmp_path):
    return shutil.copytree(run[0], tmp_path / "run")


@pytest.fixture(scope="module")
def lattices(data, run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("written") / "lattices"
    assert call("transcribe", run[0], *data.glob("*/*.wav"), "--write-lattices", folder)[0] == 0
    return folder


def transcribed(data, out, *options):
    status, printed, err = call("transcribe", out, *sorted((data / "test").glob("*.wav")), *options)
    assert status == 0, err
    return printed.splitlines()


def hypotheses(out, found):
    return sorted((out / f"hyp/{found['best']}/test.txt").read_text().splitlines())


def test_the_saved_graph_transcribes_as_the_run_did(data, run):
    assert all(system["average"] < 30 for system in run[1]["systems"].values())
    assert transcribed(data, run[0]) == hypotheses(*run)
    assert transcribed(data, run[0], "--consensus") == hypotheses(*run)


def test_ctm_gives_the_same_words_where_the_tones_are(data, run):
    spoken = {}
    for line in transcribed(data, run[0], "--ctm"):
        name, channel, start, duration, word, confidence = line.split()
        spoken.setdefault(name, [name]).append(word)
        samples, rate = soundfile.read(data / f"test/{name}.wav")
        inside = samples[int(float(start) * rate) :][: int(float(duration) * rate)]
        assert channel == "1" and 0.5 < float(confidence) <= 1
        assert inside.std() > 0.15 and 0.1 < float(duration) < 0.35
    assert [" ".join(words) for words in spoken.values()] == hypotheses(*run)


def test_written_lattices_hold_the_transcripts(run, lattices):
    found = [" ".join([x.name, *best_path(x).words]) for x in read_lattices(lattices)]
    assert [line for line in found if line.startswith("test")] == hypotheses(*run)


def test_another_criterion_reuses_the_graphs_and_lattices(data, copied):
    before = stages(copied)
    results(data, copied, *FIRST_PASS, "acoustic=gmm", "criterion=cml")
    assert "graph" in kinds(before)
    new = kinds(stages(copied) - before) - {"confidences", "gmm-test"}  # if the best is another
    assert new == {"gmm+cml", "gmm+cml-test", "decoding"}


@pytest.mark.parametrize("arcs", ["words", "phones"])
@pytest.mark.slow
def test_every_feature_learns_on_first_pass_lattices(data, copied, ever_better, arcs):
    names = FEATURES - {"lattice_posteriors", "speaking_rate"}
    names -= {"pronunciations"}  # each word has just one
    names -= {"spelling"} if arcs == "phones" else set()
    names -= {"causal_lm", "attention_model"}  # which rescore a trained head's lists
    chosen = [f"scorespace=[{','.join(sorted(names))}]", "criterion=cml", "criterion.cml.boost=30"]
    chosen += [f"space.first_pass.arcs={arcs}", "space.first_pass.shift=1"]
    # Tones are so distinct that only wide beams hold a competitor.
    chosen += [f"space.{key}=60" for key in ("first_pass.beam", "first_pass.lattice_beam")]
    chosen += ["space.pruning.beam=60"]
    found = results(data, copied, *SMALL_NETWORK, *FIRST_PASS, *chosen)
    assert found["best"] == "gmm+hybrid+cml"
    saved = load_file(copied / "model/weights.safetensors")
    learned = {key.split(".")[2].split("/")[0] for key in saved if "/" in key and saved[key].any()}
    assert learned >= names - {"phone_likelihood", "new_words"}
    assert transcribed(data, copied) == hypotheses(copied, found)


def test_a_head_learns_on_lattices_that_lack_their_references(data, copied, ever_better):
    chosen = ["acoustic=gmm", "criterion=mbr", "space.first_pass.add_references=false"]
    chosen += ["scorespace=[spelling,neural_lm]", "scorespace.neural_lm.epochs=1"]
    chosen += [f"space.{key}=60" for key in ("first_pass.beam", "first_pass.lattice_beam")]
    found = results(data, copied, *FIRST_PASS, *chosen, "space.pruning.beam=60")
    assert found["best"] == "gmm+mbr" and not found["systems"]["gmm+mbr"]["without_reference"]
    saved = load_file(copied / "model/weights.safetensors")
    assert any("spelling/" in key and tensor.any() for key, tensor in saved.items())
    assert transcribed(data, copied) == hypotheses(copied, found)


@pytest.mark.parametrize("space", ["lattice", "dense"])
@pytest.mark.parametrize(("budget", "over"), [(10**8, False), (1, True)])
def test_utterances_over_the_marking_budget_are_counted(data, copied, space, budget, over):
    exact = ["criterion.margin.cost=exact_phones", f"criterion.margin.marking_budget={budget}"]
    found = results(data, copied, *GMM_ONLY, f"space={space}", *exact)
    assert found["systems"]["gmm+margin"]["over_marking_budget"] == 30 * over
    assert any("marking budget" in note for note in found["notes"]) == over


def test_a_larger_model_rescores_and_unknown_words_are_counted(data, copied, tmp_path):
    def arpa(name, log_probs):
        lines = "".join(f"{value} {word}\n" for word, value in log_probs.items())
        counts = f"\\data\\\nngram 1={len(log_probs)}\n"
        (tmp_path / name).write_text(f"{counts}\n\\1-grams:\n{lines}\n\\end\\\n")
        return tmp_path / name

    flat = dict.fromkeys(["<s>", "</s>", "low", *TONES], -0.7)
    (tmp_path / "words.dic").write_text("".join(f"{w} {a} {b}\n" for w, (a, b) in TONES.items()))
    chosen = [*GMM_ONLY, "space=lattice", f"corpus.lexicon={tmp_path}/words.dic"]
    chosen += [f"corpus.lm={arpa('first.arpa', flat)}"]
    found = results(data, copied, *chosen)
    assert any("1 words are not in the lexicon, such as low" in note for note in found["notes"])
    assert " up" in (copied / "hyp/gmm/test.txt").read_text()
    results(data, copied, *chosen, f"grammar.rescore={arpa('second.arpa', flat | {'up': -99})}")
    assert " up" not in (copied / "hyp/gmm/test.txt").read_text()


@pytest.mark.parametrize("form", ["slf", "kaldi"])
def test_a_head_trains_on_imported_lattices(data, copied, lattices, tmp_path, ever_better, form):
    if form == "kaldi":
        write_kaldi_lattices(tmp_path / "all.ark.gz", read_lattices(lattices))
        lattices = tmp_path / "all.ark.gz"
    chosen = ["space=imported", f"space.given.paths={lattices}", "criterion.margin.margin=100"]
    found = results(data, copied, *GMM_ONLY, *chosen, "scorespace=[bias,lattice_posteriors]")
    assert found["best"] == "gmm+margin" and found["systems"]["gmm"]["average"] < 30
    assert any("given test lattices" in note for note in found["notes"])
    assert transcribed(data, copied, "--lattices", lattices) == hypotheses(copied, found)
    status, _, err = call("transcribe", copied, data / "test/test0.wav")
    assert status == 1 and "needs one" in err


def test_an_utterance_without_a_lattice_is_named(data, run, lattices, tmp_path):
    some = shutil.copytree(lattices, tmp_path / "some")
    (some / "test3.slf.gz").unlink()
    status, _, err = train(data, tmp_path / "run", "space=imported", f"space.given.paths={some}")
    assert status == 1 and "'test3' has no lattice" in err
    audio = [data / "test/test3.wav", data / "test/test4.wav"]
    status, printed, err = call("transcribe", run[0], *audio, "--lattices", some)
    assert status == 1 and "named 'test3'" in err and printed.startswith("test4 ")


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["grammar.rescore=large.arpa"], "needs space=lattice"),
        (["space=imported"], "space.given.paths"),
        (["scorespace=lattice_posteriors"], "needs space=imported"),
        (["scorespace=training_text", "space=dense"], "needs a lattice"),
        (["space=lattice", "space.first_pass.arcs=states"], "words, phones"),
        (["space=lattice", "space.first_pass.add_references=false"], "criterion=cml needs"),
        (["space=lattice", "space.first_pass.arcs=phones", "scorespace=spelling"], "arcs=words"),
        (["criterion.mbr.cost=exact"], "exact_words, exact_phones"),
    ],
)
def test_choices_that_cannot_work_are_refused(data, tmp_path, overrides, cause):
    status, _, err = train(data, tmp_path / "run", *overrides)
    assert status == 1 and cause in err


def test_a_flat_model_keeps_its_weight(data, tmp_path, monkeypatch):
    unigrams = "".join(f"-0.6 {word}\n" for word in ["<s>", "</s>", *TONES])
    header = f"\\data\\\nngram 1={len(TONES) + 2}\n\\1-grams:\n"
    (tmp_path / "flat.arpa").write_text(f"{header}{unigrams}\\end\\\n")
    monkeypatch.setattr("asrstruct.experiment.run.tuning._LM_FACTORS", np.array([0.01]))
    options = ["space=lattice", f"corpus.lm={tmp_path}/flat.arpa", "acoustic.gmm.heads=[]"]
    found = results(data, tmp_path / "run", *GMM_ONLY, *options)
    assert found["systems"]["gmm"]["rule"]["lm_weight"] == 1
