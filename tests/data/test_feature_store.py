import pickle
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch

from asrstruct.audio.reader import AudioSource, read_audio
from asrstruct.corpora.simulation.perturbation import Perturbation
from asrstruct.data.feature_store import FeatureStore
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.frontend.spectral import FeatureConfig, compute_features

CONFIG = FeatureConfig(8000)


def record(path, length):
    soundfile.write(path, np.random.default_rng(length).uniform(-0.5, 0.5, length), 16000)
    return AudioSource(str(path))


def utterances_of(*sources):
    return [
        Utterance(f"u{n}", source, ("one",), "s", "s", audio_origin=f"wav.scp:{n}")
        for n, source in enumerate(sources, 1)
    ]


@pytest.fixture
def utterances(tmp_path):
    return utterances_of(*(record(tmp_path / f"{n}.wav", n) for n in (8000, 10, 4000)))


def test_items_and_batches_equal_direct_computation(tmp_path, utterances):
    store = FeatureStore.of_audio(tmp_path / "cache", CONFIG, utterances)
    store = pickle.loads(pickle.dumps(store))
    assert (len(store), store.lengths) == (3, [48, 0, 23])
    for index, utterance in enumerate(utterances):
        expected = compute_features(read_audio(utterance.audio, 8000)[0], CONFIG)
        assert torch.equal(store[index], expected)
    features, lengths = store.batch([2, 1, 0])
    assert (features.shape, lengths.tolist()) == ((3, 48, 39), [23, 0, 48])
    assert torch.equal(features[0, :23], store[2])
    assert not features[0, 23:].any()
    assert store.batch([1])[0].shape == (1, 1, 39)
    assert len(FeatureStore.of_audio(tmp_path / "cache", CONFIG, [])) == 0


def test_one_reading_fills_the_stores_that_will_be_wanted(tmp_path, utterances, monkeypatch):
    fbank, faster = replace(CONFIG, kind="fbank"), Perturbation(1.1)
    alone = FeatureStore.of_audio(tmp_path / "apart", fbank, utterances, change=faster)
    FeatureStore.of_audio(tmp_path, CONFIG, utterances, also=[(fbank, faster), (CONFIG, None)])
    monkeypatch.delattr("asrstruct.data.feature_store.AudioReader")
    found = FeatureStore.of_audio(tmp_path, fbank, utterances, change=faster)
    assert torch.equal(found.batch([0, 1, 2])[0], alone.batch([0, 1, 2])[0])


def test_a_stretch_of_frames_repeats_the_edges(tmp_path, utterances):
    store = FeatureStore.of_audio(tmp_path, CONFIG, utterances)
    assert torch.equal(store.frames_at(2, np.array([-2, 0, 5, 30])), store[2][[0, 0, 5, 22]])
    assert torch.equal(store.frames_at(2, np.array([4, 4, 6])), store[2][[4, 4, 6]])


def test_the_key_follows_audio_and_config_but_not_transcripts(tmp_path, utterances):
    def key(items, config=CONFIG):
        return FeatureStore.of_audio(tmp_path / "cache", config, items).key

    first = utterances[0]
    keys = [key([first])]
    assert key([replace(first, words=("two",))]) == keys[0]
    keys.append(key([first], replace(CONFIG, deltas=1)))
    keys.append(key([replace(first, audio=replace(first.audio, end=0.3))]))
    record(first.audio.path, 6000)
    keys.append(key([first]))
    assert len(set(keys)) == 4


@pytest.mark.parametrize("kept", [0, 1000, -1])
def test_a_truncated_cache_is_recomputed(tmp_path, utterances, kept):
    FeatureStore.of_audio(tmp_path / "cache", CONFIG, utterances)
    (path,) = tmp_path.glob("cache/*/*")
    whole = path.read_bytes()
    path.write_bytes(whole[:kept])
    FeatureStore.of_audio(tmp_path / "cache", CONFIG, utterances)
    assert path.read_bytes() == whole


@pytest.mark.parametrize("place", [0, 5000, -40, -20, -1])
def test_a_damaged_cache_of_the_same_size_is_recomputed(tmp_path, utterances, place):
    FeatureStore.of_audio(tmp_path / "cache", CONFIG, utterances)
    (path,) = tmp_path.glob("cache/*/*")
    damaged = bytearray(whole := path.read_bytes())
    damaged[place] ^= 1
    path.write_bytes(damaged)
    FeatureStore.of_audio(tmp_path / "cache", CONFIG, utterances)
    assert path.read_bytes() == whole


def test_a_shard_without_a_checksum_is_still_used(tmp_path, utterances, monkeypatch):
    frames = FeatureStore.of_audio(tmp_path / "cache", CONFIG, utterances)[2]
    (path,) = tmp_path.glob("cache/*/*")
    path.write_bytes(path.read_bytes()[:-8])
    monkeypatch.delattr("asrstruct.data.feature_store.AudioReader")
    assert torch.equal(FeatureStore.of_audio(tmp_path / "cache", CONFIG, utterances)[2], frames)


def test_a_pipe_runs_once_and_again_only_when_its_input_changes(tmp_path):
    record(tmp_path / "a.wav", 16000)
    pipe = AudioSource("cat a.wav && mktemp runs/XXXXXX >&2", pipe=True, cwd=str(tmp_path))
    (tmp_path / "runs").mkdir()
    segments = utterances_of(replace(pipe, end=0.5), replace(pipe, start=0.5))
    for _ in range(2):
        assert FeatureStore.of_audio(tmp_path / "cache", CONFIG, segments).lengths == [48, 48]
    assert len(list((tmp_path / "runs").iterdir())) == 1
    record(tmp_path / "a.wav", 12000)
    assert FeatureStore.of_audio(tmp_path / "cache", CONFIG, segments).lengths == [48, 23]


def test_all_bad_audio_is_listed_and_nothing_is_cached(tmp_path, utterances):
    (tmp_path / "10.wav").unlink()
    (tmp_path / "4000.wav").write_text("not audio")
    with pytest.raises(InputError) as caught:
        FeatureStore.of_audio(tmp_path / "cache", CONFIG, utterances)
    assert [problem[:10] for problem in caught.value.problems] == ["wav.scp:2:", "wav.scp:3:"]
    assert not list(tmp_path.glob("cache/*/*"))
