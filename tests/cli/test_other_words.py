"""A trained head on a CTC model, with another language model's words and with hotwords."""

import json

import numpy as np
import pytest
import torch
from ctc_models import emission_keys, write_emissions
from runs import call
from toys import write_tone_folder

from asrstruct.lattice import best_path
from asrstruct.lm.arpa_writer import write_arpa
from asrstruct.recognizer import Recognizer
from asrstruct.search import estimate_ngram
from asrstruct.system.storage import load_system, save_system

TOKENS = "dghinopuw|_"
LM = estimate_ngram([["Up", "Pond"], ["Down", "Pong"], ["High", "Zoo"]] * 20, 2)


def spikes(*frames):
    """Each frame is shared equally by its tokens."""
    return 12.0 * np.array([[token in frame for token in TOKENS] for frame in frames])


def doubtful(first):
    """The second word is as much pond as pong."""
    return spikes(*f"_{first}|_pon", "dg", *"|_")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Its head has random weights, so that losing or misplacing any would show."""
    folder = tmp_path_factory.mktemp("ctc")
    write_tone_folder(folder / "train", 12, seed=12)
    write_tone_folder(folder / "test", 3, seed=3)
    write_emissions(folder, folder, "letters")
    corpus = [f"corpus.train={folder}/train", f"corpus.test={folder}/test", f"out={folder}/run"]
    quick = ["criterion=cml", "training.epochs=1", "cross_validation.folds=2", "cluster.workers=1"]
    quick += ["acoustic.emissions.frame_head.folds=1", "acoustic.emissions.frame_head.epochs=1"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("asrstruct.experiment.pipeline.best_system", lambda systems: systems[-1])
        done = call(
            "train", "recipe=custom", "acoustic=emissions", *emission_keys(folder), *corpus, *quick
        )
    assert done[0] == 0, done[2]
    system = load_system(folder / "run/model")
    torch.manual_seed(0)
    for weights in system.head.parameters():
        weights.data.normal_(0, 0.3)
    assert system.head.features
    save_system(folder / "model", system)
    return folder / "model"


def test_a_language_models_words_join_the_vocabulary_with_their_ngrams(model, tmp_path, caplog):
    swapped = Recognizer.load(model).with_lm(LM)
    assert "1 of its 6 words, such as 'Zoo', cannot join" in caplog.text
    swapped.save(tmp_path / "model")
    batch = [doubtful("up"), doubtful("down")]
    for recognizer in (swapped, Recognizer.load(tmp_path / "model")):
        assert recognizer.transcribe(batch) == ["up pond", "down pong"]
    path, words = best_path(swapped.lattice(batch[0])), ["<s>", "up", "pond", "</s>"]
    assert path.graph == pytest.approx(
        sum(LM.log_prob(words[n], words[:n]) for n in (1, 2, 3)), abs=1e-4
    )


def test_the_known_words_keep_their_weights(model):
    small = estimate_ngram([["up", "down", "high"]], 2)
    large = small.for_words([*small.words, "pond", "dog"])
    recognizer, said = Recognizer.load(model), spikes(*"_up|_down|_high|_")
    before, after = (best_path(recognizer.with_lm(lm).lattice(said)) for lm in (small, large))
    assert before.words == after.words == ("up", "down", "high")
    assert after.weight == pytest.approx(before.weight, abs=1e-4)


@pytest.mark.parametrize("word", ["pond", "pong"])
def test_a_hotword_wins_a_doubt_with_either_language_model(model, tmp_path, word):
    np.save(audio := tmp_path / "a.npy", doubtful("up"))
    (tmp_path / "hot.txt").write_text(f"{word.upper()} 4\nzebra\n")
    write_arpa(tmp_path / "lm.arpa", LM)
    for more in ([], ["--lm", tmp_path / "lm.arpa"]):
        flags = ["--hotwords", tmp_path / "hot.txt", "--format", "json", *more]
        status, out, err = call("transcribe", model, audio, *flags)
        assert (status, json.loads(out)["text"]) == (0, f"up {word}")
        assert "hot.txt:2: 'zebra' cannot be spelled" in err
    recognizer = Recognizer.load(model).with_hotwords({word: 4}).with_lm(LM)
    assert recognizer.transcribe(audio) == f"up {word}"
