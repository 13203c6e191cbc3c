import json
from pathlib import Path

from asrstruct.corpora import demo
from asrstruct.corpora.simulation.digit_strings import DIGITS

SIZES = {"train_strings": 40, "dev_strings": 12, "test_strings": 12}


def test_the_shipped_speech_is_small_and_its_voices_are_distinct():
    assert sum(path.stat().st_size for path in demo.SPEECH.iterdir()) < 5e6
    voices = json.loads((demo.SPEECH / "index.json").read_text())
    assert len({voice["espeak_voice"].split("+")[1] for voice in voices}) == len(voices) >= 40
    for takes in demo.read_takes().values():
        assert {take.word for take in takes} == set(DIGITS)
        assert all(0.2 <= len(take.samples) / 8000 < 1 for take in takes)


def test_the_splits_share_no_voice_and_the_speech_is_called_synthetic(tmp_path):
    corpus = demo.prepare(tmp_path, **SIZES)
    voices = [
        {u.speaker for u in part} for part in (corpus.train, corpus.dev, corpus.test["A_seen"])
    ]
    assert [len(part) for part in voices] == [32, 12, 12] and len(set.union(*voices)) == 56
    assert all(u.group == u.speaker for u in corpus.train)
    assert [u.clean for u in corpus.train] == [u.id for u in corpus.clean_train]
    assert corpus.weights == {"A_seen": 0.4, "B_unseen": 0.4, "C_channel": 0.2}
    assert "synthetic" in corpus.notes[0]


def test_the_seed_alone_decides_the_audio(tmp_path):
    def audio(cache, seed):
        corpus = demo.prepare(tmp_path / cache, seed=seed, **SIZES)
        return [Path(u.audio.path).read_bytes() for u in corpus.test["B_unseen"]]

    assert audio("a", 0) == audio("b", 0) != audio("a", 1)
