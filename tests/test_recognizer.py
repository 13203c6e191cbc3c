import json

import numpy as np
import pytest
import soundfile
import torch
from toys import RATE, random_basis, speak

from asrstruct.errors import InputError
from asrstruct.heads.log_linear import LogLinear
from asrstruct.lattice import best_path
from asrstruct.lm.bigram import word_loop
from asrstruct.recognizer import Recognizer
from asrstruct.scorespace.features.likelihood import Likelihood
from asrstruct.scorespace.features.statistics import Statistics
from asrstruct.search.settings import Pruning
from asrstruct.system.searchers import AllSegmentations
from asrstruct.system.system import HeadSystem

SAMPLES = speak(["up", "high"], np.random.default_rng(0)).astype(np.float32)


def random_recognizer(pruning):
    features = {"likelihood": Likelihood(0.2, 0.1), "statistics": Statistics(0.1, 0.1, 0.1)}
    head = LogLinear(random_basis(), features, lm_spread=0.2)
    for offset in head.parameters():
        offset.data.normal_()
    return Recognizer(HeadSystem(head, AllSegmentations(word_loop(3) + torch.rand(4, 4), pruning)))


@pytest.fixture
def model(tmp_path):
    random_recognizer(None).save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("pruning", [None, Pruning(5.0, 0.5, 3.0)])
def test_a_saved_model_says_the_same_from_a_file_or_from_samples(tmp_path, pruning):
    original = random_recognizer(pruning)
    original.save(tmp_path / "model")
    soundfile.write(tmp_path / "a.wav", SAMPLES, RATE, "FLOAT")
    words = original.transcribe(SAMPLES, RATE)
    assert len(set(words.split())) > 1
    assert Recognizer.load(tmp_path / "model").transcribe(tmp_path / "a.wav") == words
    assert Recognizer.load(tmp_path).transcribe(torch.from_numpy(SAMPLES), RATE) == words


@pytest.mark.parametrize("pruning", [None, Pruning(5.0, 0.5, 3.0)])
def test_the_lattice_holds_the_transcript_as_its_best_path(pruning):
    recognizer = random_recognizer(pruning)
    lattice = recognizer.lattice(SAMPLES, RATE)
    assert " ".join(best_path(lattice).words) == recognizer.transcribe(SAMPLES, RATE)
    assert lattice.times[-1] == pytest.approx(len(SAMPLES) / RATE, abs=0.03)
    assert best_path(recognizer.lattice(0 * SAMPLES, RATE)).words == ()


@pytest.mark.parametrize("pruning", [None, Pruning(5.0, 0.5, 3.0)])
def test_a_batch_gives_what_its_recordings_give_alone(tmp_path, pruning):
    recognizer, still = random_recognizer(pruning), np.zeros(31 * RATE)
    soundfile.write(tmp_path / "a.wav", SAMPLES[::-1], RATE, "FLOAT")
    long = np.concatenate([SAMPLES, still, SAMPLES[:3000]])
    batch = [SAMPLES, 0 * SAMPLES, tmp_path / "a.wav", still, long, torch.tensor(SAMPLES[2000:])]
    texts = recognizer.transcribe(batch, RATE)
    assert texts == [recognizer.transcribe(audio, RATE) for audio in batch]
    assert [bool(text) for text in texts] == [True, False, True, False, True, True]
    found = recognizer.recognize(tuple(batch), RATE, nbest=3)
    assert [one.text for one in found] == [one.alternatives[0].text for one in found] == texts
    assert found[4].words[-1].start > 31 and recognizer.transcribe([]) == []
    for word, alone in zip(found[0].words, recognizer.recognize(SAMPLES, RATE).words, strict=True):
        assert word == pytest.approx(alone, abs=1e-3)


def test_bad_options_are_refused(tmp_path):
    recognizer = random_recognizer(None)
    with pytest.raises(InputError, match="nbest must be"):
        recognizer.recognize(SAMPLES, RATE, nbest=-1)
    with pytest.raises(InputError, match="not for a batch"):
        recognizer.transcribe([SAMPLES], RATE, given=recognizer.lattice(SAMPLES, RATE))
    with pytest.raises(InputError, match=r"lost\.wav"):
        recognizer.transcribe([SAMPLES, tmp_path / "lost.wav"], RATE)
    with pytest.raises(InputError, match="format must be"):
        recognizer.recognize(SAMPLES, RATE).formatted("doc")


def test_gradient_vectors_of_a_word(model):
    recognizer, segments = Recognizer.load(model), [("b", 10, 14), ("ba", 12, 20)]
    found = recognizer.segment_gradients(SAMPLES, segments, RATE, second=True)
    assert found.first["means"].shape == found.second["variances"].shape == (2, 2, 6, 3)
    assert found.first["means"].any(3).any(1).sum(1).tolist() == [1, 2]
    assert found.first["transitions"].sum((1, 2)).tolist() == pytest.approx([4, 8], abs=1e-3)
    found = recognizer.segment_gradients(SAMPLES, segments, RATE, model="hybrid", second=True)
    assert found.first["output"][..., -1].sum((1, 2)).tolist() == pytest.approx([2, 4], abs=1e-3)
    with pytest.raises(InputError, match="'c' is not in the vocabulary"):
        recognizer.segment_gradients(SAMPLES, [("c", 0, 5)], RATE)
    with pytest.raises(InputError, match="one of gmm, hybrid"):
        recognizer.segment_gradients(SAMPLES, segments, RATE, model="tandem")


@pytest.mark.parametrize("samples", [SAMPLES[:0], SAMPLES[1500:1600], 0 * SAMPLES])
def test_silent_or_very_short_audio_has_no_words(model, samples):
    assert Recognizer.load(model).transcribe(samples, RATE) == ""


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((SAMPLES,), "sample_rate"), ((SAMPLES[:, None], RATE), "mono"), (([np.nan], RATE), "finite")],
)
def test_bad_samples_are_refused(model, arguments, cause):
    with pytest.raises(InputError, match=cause):
        Recognizer.load(model).transcribe(*arguments)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 99}, "format version 99"),
        ({"format": "other"}, "not an asrstruct model"),
        ({"rules": 3}, "damaged"),
        ({"head": {"class": "subprocess.Popen", "options": {}}}, "not a known Head"),
    ],
)
def test_a_changed_description_is_refused_by_name(model, change, cause):
    (model / "checksums.json").unlink()
    path = model / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=f"model.json: .*{cause}"):
        Recognizer.load(model)


@pytest.mark.parametrize("name", ["model.json", "weights.safetensors"])
def test_a_file_that_was_cut_short_is_refused_by_name(model, name):
    (model / name).write_bytes((model / name).read_bytes()[:-20])
    with pytest.raises(InputError, match=name):
        Recognizer.load(model)


def test_saving_replaces_a_model_but_nothing_else(model):
    recognizer = Recognizer.load(model)
    recognizer.save(model)
    (model / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="left alone"):
        recognizer.save(model)
    assert (model / "notes.txt").read_text() == "mine"
