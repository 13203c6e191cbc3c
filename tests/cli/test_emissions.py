"""``acoustic=emissions``, on spikes that spell the transcripts."""

import json

import numpy as np
import pytest
from ctc_models import emission_keys, write_emissions
from runs import call
from toys import write_tone_folder

from asrstruct.errors import InputError
from asrstruct.lattice.io.kaldi_matrices import write_matrices
from asrstruct.recognizer import Recognizer


def write_corpus(folder, units):
    write_tone_folder(folder / "train", 12, seed=12)
    write_tone_folder(folder / "test", 3, seed=3)
    return write_emissions(folder, folder, units)


def train(data, *overrides):
    given = emission_keys(data)
    corpus = [f"corpus.train={data}/train", f"corpus.test={data}/test", f"out={data}/run"]
    quick = ["criterion=[]", "cross_validation.folds=2", "cluster.workers=1"]
    quick += ["acoustic.emissions.frame_head=null"] * ("frame_head" not in "".join(overrides))
    return call("train", "recipe=custom", "acoustic=emissions", *given, *corpus, *quick, *overrides)


def assert_no_errors(data, outcome):
    assert outcome[0] == 0, outcome[2]
    results = json.loads((data / "run/results.json").read_text())
    assert results["systems"]["emissions"]["average"] == 0
    return "\n".join(results["notes"])


@pytest.mark.parametrize(
    "units", ["sentencepiece", "phones", pytest.param("wordpiece", marks=pytest.mark.slow)]
)
def test_emissions_serve_for_training_and_transcribing(tmp_path, units):
    logits = write_corpus(tmp_path, units)
    write_matrices(tmp_path / "all.ark", logits, tmp_path / "all.scp")
    settings = [f"acoustic.emissions.files={tmp_path}/all.scp"] * (units == "wordpiece")
    if units == "phones":
        assert "corpus.lexicon must give the words" in train(tmp_path)[2]
        (lexicon := tmp_path / "lexicon").write_text("up V P2\ndown D V N\nhigh HH V")
        settings = [f"corpus.lexicon={lexicon}"]
        assert "lacks the lexicon's phones V" in train(tmp_path, *settings)[2]
        lexicon.write_text("up AH1 P\ndown D AW1 N\nhigh HH AY1")
    assert "at 25 frames a second" in assert_no_errors(tmp_path, train(tmp_path, *settings))
    said = (tmp_path / "test/text").read_text()
    assert call("transcribe", tmp_path / "run", *sorted(tmp_path.glob("given/test*")))[1] == said
    for held in ("given", "all.ark", "all.scp"):
        status, out, _ = call("transcribe", tmp_path / "run", tmp_path / held, tmp_path / "no.ark")
        lines = out.splitlines()
        assert (status, len(lines)) == (1, len(logits)) and {*said.splitlines()} <= {*lines}
    spoken = [[line.split()[0], word] for line in said.splitlines() for word in line.split()[1:]]
    (tmp_path / "alone").write_text(said)
    for texts in ("test", "alone"):
        out = call("align", tmp_path / "run", tmp_path / texts, "--emissions", tmp_path / "given")[
            1
        ]
        assert [line.split()[::4] for line in out.splitlines()] == spoken
    assert "pass --emissions" in call("align", tmp_path / "run", tmp_path / "test")[2]
    recognizer = Recognizer.load(tmp_path / "run")
    batch = recognizer.transcribe([logits[f"test{n}"] for n in range(3)])
    assert batch == [line.split(" ", 1)[1] for line in said.splitlines()]
    assert f"test2 {recognizer.transcribe(logits['test2'])}\n" in said
    with pytest.raises(InputError, match="transpose it"):
        recognizer.transcribe(logits["test2"].T)
    with pytest.raises(InputError, match=r"takes the emissions of .* not audio"):
        recognizer.transcribe(tmp_path / "test/test0.wav")


def test_digits_markers_and_a_partial_lexicon_are_no_obstacle(tmp_path):
    write_corpus(tmp_path, "letters")
    text = (path := tmp_path / "train/text").read_text()
    text = text.replace("train2 ", "train2 42 ").replace("train4 ", "train4 [cough] ")
    path.write_text(text.replace("high", "h1gh", 1))
    (tmp_path / "lexicon").write_text("h1gh H I G H\n")
    (tmp_path / "more.txt").write_text("wind up\n")
    outcome = train(
        tmp_path, f"corpus.lexicon={tmp_path}/lexicon", f"corpus.text={tmp_path}/more.txt"
    )
    assert outcome[0] == 0, outcome[2]
    assert '"wind"' in (tmp_path / "run/model/model.json").read_text()
    assert "cannot spell: 2 (7.7% of the text). They are left out, with 1 utterances" in outcome[2]
    listed = (tmp_path / "run/guessed-words.txt").read_text().splitlines()
    assert listed[0] == f"# 42 cannot be spelled, 1 in training, first at {path}:3"
    assert len(listed) == 2


def test_another_alphabet_is_refused_before_any_work(tmp_path):
    write_corpus(tmp_path, "letters")
    path = tmp_path / "train/text"
    path.write_text(path.read_text().replace("up", "вверх").replace("down", "вниз"))
    status, _, err = train(tmp_path)
    assert status == 1 and "It lacks the characters в " in err and "Choose a model" in err
    made = {path.name.split("-")[0] for path in tmp_path.glob("run/cache/[!.]*")}
    assert made <= {"sound"}  # the check for silence


def test_emissions_that_do_not_fit_are_refused_by_utterance(tmp_path):
    logits = write_corpus(tmp_path, "letters")
    np.save(tmp_path / "given/train1.npy", logits["train1"][:, 1:])
    np.save(tmp_path / "given/train2.npy", np.tile(logits["train2"], (2, 1)))
    np.save(tmp_path / "given/train3.npy", logits["train3"] * np.nan)
    (tmp_path / "given/test1.npy").unlink()
    status, _, err = train(tmp_path)
    assert status == 1 and "4 problems" in err, err
    assert "train1.npy: has 10 values in a frame, but there are 11 tokens" in err
    assert f"train2.npy: has {2 * len(logits['train2'])} frames, but its" in err
    assert "train3.npy: the emissions hold NaN" in err
    assert "test/wav.scp:2: 'test1' has no emissions" in err
    assert "at 50 frames a second" in train(tmp_path, "acoustic.emissions.frame_rate=50")[2]
    assert not [*tmp_path.glob("run/cache/*")]


@pytest.mark.slow
def test_a_frame_head_learns_letters_that_the_model_always_mishears(tmp_path):
    write_corpus(tmp_path, "letters")
    swapped = str.maketrans("uphig", "higup")
    (tokens := tmp_path / "tokens.txt").write_text(tokens.read_text().translate(swapped))
    small = {"folds": 2, "width": 16, "layers": 1, "batch_frames": 1, "learning_rate": 0.03}
    settings = [f"acoustic.emissions.frame_head.{key}={value}" for key, value in small.items()]
    status, _, err = train(tmp_path, *settings, "criterion=cml", "training.epochs=1")
    assert status == 0, err
    systems = json.loads((tmp_path / "run/results.json").read_text())["systems"]
    assert systems["emissions"]["average"] > 30
    for name in ("emissions+frames", "emissions+cml"):
        assert (systems[name]["base"], systems[name]["average"]) == ("emissions", 0)
    said = call("transcribe", tmp_path / "run", *sorted(tmp_path.glob("given/test*")))[1]
    assert said == (tmp_path / "test/text").read_text()

    assert "frame_head: dropout" in train(tmp_path, "acoustic.emissions.frame_head.dropout=1")[2]
