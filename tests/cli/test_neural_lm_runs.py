"""Whole runs with the score-space ``neural_lm``, on a corpus of tones."""

import json
import shutil

import pytest
from runs import kinds, results, stages, train
from toys import write_tone_folder

from asrstruct.experiment.systems import lstm
from asrstruct.lm.lstm_learner import LstmLearner

SETTINGS = ["acoustic=gmm", "criterion=cml", "scorespace=[bias,neural_lm]", "combine=false"]
SETTINGS += ["scorespace.neural_lm.epochs=3", "cluster.checkpoint_seconds=0"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    write_tone_folder(folder / "train", 36, seed=0)
    write_tone_folder(folder / "test", 3, seed=1)
    (folder / "more.txt").write_text("up up sideways down high\n" * 20)
    return folder


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "run"
    results(data, out, *SETTINGS)
    return out


@pytest.fixture
def copied(run, tmp_path):
    return shutil.copytree(run, tmp_path / "run")


def lstm_file(out):
    (file,) = out.glob("cache/neural_lm-*/weights.safetensors")
    return file


def test_other_heads_neither_train_it_nor_rescore_again(data, copied):
    before = stages(copied)
    results(data, copied, *SETTINGS, "scorespace.neural_lm.spread=0.5")
    assert "neural_lm" in kinds(before)
    new = kinds(stages(copied) - before) - {"confidences", "gmm-test"}  # if the best is another
    assert new <= {"gmm+cml", "gmm+cml-test", "decoding"}


def test_it_learns_from_further_text_and_not_from_one_fold(data, copied, monkeypatch):
    seen, trained = [], lstm._trained

    def watched(work, *settings):
        seen.append((work, trained(work, *settings)))
        return seen[-1][1]

    texts, of = [], lstm.Text.of
    monkeypatch.setattr(lstm, "_trained", watched)
    monkeypatch.setattr(lstm.Text, "of", lambda s, n: texts.append([*s]) or of(texts[-1], n))
    results(data, copied, *SETTINGS, f"corpus.text={data}/more.txt")
    (work, model), folds = seen[0], seen[0][0].folds(5)
    assert model.held_out and model.held_out == {g for g, fold in folds.items() if fold == 0}
    kept = [[*work.vocabulary.encode(u.words)] for u in work.sets["train"] if folds[u.group]]
    more = [*work.vocabulary.encode(["up", "up"]), 3, *work.vocabulary.encode(["down", "high"])]
    assert [*map(list, texts[0])] == kept + [more] * 20


def test_it_goes_on_where_it_was_interrupted(data, run, copied, monkeypatch):
    shutil.rmtree(lstm_file(copied).parent)
    calls, loss = [], LstmLearner.loss

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return loss(*arguments)

    monkeypatch.setattr(LstmLearner, "loss", counted)
    assert train(data, copied, *SETTINGS)[0] == 130
    status, _, err = train(data, copied, *SETTINGS)
    assert status == 0 and "neural_lm: resuming after step 2" in err
    assert lstm_file(copied).read_bytes() == lstm_file(run).read_bytes()
    assert "neural_lm" in json.loads((copied / "results.json").read_text())["cpu_seconds"]


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["scorespace=neural_lm", "space=dense"], "needs a lattice"),
        (["scorespace=segment_network", "trainer=cutting_plane"], "trainer=adam"),
        (["scorespace=segment_network", "mixture=finite"], "is a network"),
    ],
)
def test_choices_that_cannot_work_are_refused(data, tmp_path, overrides, cause):
    status, _, err = train(data, tmp_path / "run", "acoustic=gmm", "criterion=margin", *overrides)
    assert status == 1 and cause in err
