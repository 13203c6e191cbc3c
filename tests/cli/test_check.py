"""``check`` and ``train`` give one verdict, and ``train`` gives it before it trains."""

import re
import shutil

import numpy as np
import pytest
import soundfile
from runs import GMM_ONLY, train
from toys import RATE, write_tone_folder


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    write_tone_folder(folder / "train", 12, 0)
    write_tone_folder(folder / "test", 3, 1)
    return folder


@pytest.fixture
def data(sound, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(sound, tmp_path / "data"))
    return tmp_path / "data"


def verdict(data, *overrides, command="check"):
    settings = [*GMM_ONLY, "auto_size=false", *overrides]
    return train(data, data / "run", *settings, command=command)


def rewrite(data, change, names="*", subtype=None):
    for path in data.glob(f"train/{names}.wav"):
        soundfile.write(path, change(soundfile.read(path, dtype="int16")[0]), RATE, subtype)


def silence(data):
    rewrite(data, np.zeros_like)


def swapped_bytes(data):
    slow = lambda x: np.interp(np.arange(0, len(x), 1 / 8), np.arange(len(x)), x / 8)  # noqa: E731
    rewrite(data, lambda x: slow(x).astype(np.int16).byteswap())


def nan_in_the_middle(data):
    rewrite(data, lambda x: np.insert(x / 32768, 900, np.nan), "train5", "FLOAT")


def long_transcripts(data):
    text = data / "train/text"
    text.write_text(re.sub(r"(?m)^(\S+) .*$", r"\1" + " up" * 60, text.read_text()))


def foreign_lm(data):
    unigrams = "".join(f"-0.5 {word}\n" for word in ("<s>", "</s>", "oben"))
    (data / "lm.arpa").write_text(f"\\data\\\nngram 1=3\n\n\\1-grams:\n{unigrams}\n\\end\\\n")
    return ["corpus.lm=lm.arpa"]


def silent_noise(data):
    (data / "noise").mkdir()
    soundfile.write(data / "noise/hum.wav", np.zeros(RATE), RATE)
    return ["acoustic=hybrid", "acoustic.hybrid.copies.noise=noise"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (silence, "sampled training utterances are silent"),
        (nan_in_the_middle, "train5.wav"),
        (long_transcripts, r"cannot be aligned.*train/text:\d+: .* frames, and needs 360"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (swapped_bytes, "wrong byte order"),
                (foreign_lm, "has none of the training words"),
                (silent_noise, "hum.wav: the noise is empty or silent"),
                (lambda _: ["acoustic.gmm.model.word_states=90"], "cannot be aligned"),
                (lambda _: ["grammar.max_words=2"], "3 different words"),
            ]
        ),
    ],
)
def test_check_refuses_what_train_does(data, spoil, cause):
    overrides = spoil(data) or []
    status, out, err = verdict(data, *overrides)
    assert status == 1 and "| training" in out and re.search(cause, err), err
    assert not (data / "run").exists()
    status, _, refusal = verdict(data, *overrides, command="train")
    assert (status, refusal.partition("error: ")[2]) == (1, err.partition("error: ")[2])
    assert not [*data.glob("run/cache/**/gmm*")]


def test_an_utterance_too_long_to_search_is_refused(data, monkeypatch):
    monkeypatch.setattr("asrstruct.system.searchers._MOST_SEGMENTS", 500)
    assert "frames, which are too many to search at once" in verdict(data)[2]


def test_steady_noise_is_warned_of(data):
    noise = np.random.default_rng(0)
    rewrite(data, lambda x: noise.normal(0, 0.01, len(x)))
    status, out, _ = verdict(data)
    assert status == 0 and "training utterances are silent, or never change their level" in out


def test_sound_data_passes_and_a_quick_check_reads_only_a_sample(data):
    status, out, err = verdict(data)
    assert status == 0 and "arning" not in out + err
    assert re.search(r"\| +words \|$", out, re.MULTILINE)  # no column for missing parts
    long_transcripts(data)
    assert verdict(data, "--quick")[:1] == (0,)
