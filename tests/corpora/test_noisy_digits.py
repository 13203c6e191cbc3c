import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import soundfile
from corpus_trees import make_esc10

from asrstruct.corpora import noisy_digits
from asrstruct.corpora.simulation.mixing import active_power
from asrstruct.errors import InputError

SIZES = {"train_strings": 40, "dev_strings": 30, "test_strings": 2}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("digits")
    (root / "fsdd/recordings").mkdir(parents=True)
    for speaker in ("ann", "bob"):
        for digit in range(10):
            for take in (0, 4, 5, 6, 7, 8):
                sound = 0.1 * np.sin(np.arange(1600) * (0.3 + 0.1 * digit))
                soundfile.write(root / f"fsdd/recordings/{digit}_{speaker}_{take}.wav", sound, 8000)
    make_esc10(root / "esc10")
    return root


@pytest.fixture(scope="module")
def corpus(root, tmp_path_factory):
    return noisy_digits.prepare(tmp_path_factory.mktemp("cache"), root=root, **SIZES)


def folder_of(corpus):
    return Path(corpus.train[0].audio.path).parents[1]


def index_of(corpus):
    return [
        json.loads(line) for line in (folder_of(corpus) / "index.jsonl").read_text().splitlines()
    ]


def by_split(corpus):
    splits = {"train": [], "dev": [], "test": []}
    for record in index_of(corpus):
        splits.get(record["set"].removeprefix("clean_"), splits["test"]).append(record)
    return splits


def assert_no_leakage(corpus):
    takes, sources, kinds = {}, {}, {}
    for split, records in by_split(corpus).items():
        takes[split] = {int(take.split("_")[-1]) for r in records for take in r["takes"]}
        clips = [r["noise"].split("/") for r in records if "noise" in r]
        assert {clip[0] for _, clip in clips} == {"2" if split == "test" else "1"}
        sources[split] = {clip.split("-")[1] for _, clip in clips}
        kinds[split] = {kind for kind, _ in clips}
    for used in (takes, sources):
        assert len(set.union(*used.values())) == sum(map(len, used.values()))
    assert max(takes["test"]) == 4 and max(takes["dev"]) < min(takes["train"])
    assert kinds["train"] == set(noisy_digits.SEEN)
    assert kinds["test"] - kinds["train"] == set(noisy_digits.UNSEEN)
    assert kinds["dev"] - kinds["test"] == {"sneeze", "rooster"}


def assert_snrs_hold(corpus):
    records = index_of(corpus)
    audio = {
        (r["set"], r["string"]): soundfile.read(folder_of(corpus) / r["file"])[0] for r in records
    }
    checked = 0
    for record in records:
        mixed = audio[record["set"], record["string"]]
        assert np.abs(mixed).max() < 0.995
        if "noise" in record and record["set"] != "dev" and record["channel"] is None:
            twin = "clean_train" if record["set"] == "train" else "clean"
            speech = audio[twin, record["string"]] * record["gain"]
            snr = 10 * np.log10(active_power(speech) / active_power(mixed - speech))
            assert snr == pytest.approx(record["snr"], abs=0.3)
            assert record["set"] == "train" or record["set"].endswith(f"_{record['snr']}dB")
            checked += 1
    assert checked > 100


def test_sets_weights_and_ids(corpus):
    sizes = {column: len(names) for column, names in corpus.columns.items()}
    assert sizes == {"clean": 1, "A": 20, "B": 20, "C": 10}
    totals = [sum(corpus.weights[name] for name in names) for names in corpus.columns.values()]
    assert totals == pytest.approx([0, 0.4, 0.4, 0.2])
    assert [u.group for u in corpus.test["A_rain_20dB"]] == [u.group for u in corpus.test["clean"]]
    sets = [corpus.clean_train, corpus.train, corpus.dev, *corpus.test.values()]
    assert len({u.id for utterances in sets for u in utterances}) == sum(map(len, sets))


def test_training_strings_have_clean_twins_in_the_same_block_of_takes(corpus):
    twins = {u.id: u for u in corpus.clean_train}
    for utterance in corpus.train:
        twin = twins.pop(utterance.clean)
        assert (twin.words, twin.group) == (utterance.words, utterance.group)
    records = by_split(corpus)["train"]
    groups = {(take, r["group"]) for r in records for take in r["takes"]}
    assert len(groups) == len(dict(groups)) and len(set(dict(groups).values())) == 3
    snrs = Counter(r.get("snr") for r in records if r["set"] == "train")
    assert snrs == dict.fromkeys([None, 15, 10, 5, 0], 8)


def test_no_take_or_noise_recording_is_in_two_splits(corpus):
    assert_no_leakage(corpus)
    channels = {name: {r.get("channel") for r in part} for name, part in by_split(corpus).items()}
    assert channels == {"train": {None}, "dev": {None, "muffled"}, "test": {None, "telephone"}}


def test_the_snr_is_what_the_name_says(corpus):
    assert_snrs_hold(corpus)


def test_a_rerun_reuses_the_audio_and_mends_a_damaged_cache(root, corpus):
    cache, path = folder_of(corpus).parent, Path(corpus.dev[0].audio.path)
    written, content = path.stat().st_mtime_ns, path.read_bytes()
    assert noisy_digits.prepare(cache, root=root, **SIZES) == corpus
    assert path.stat().st_mtime_ns == written
    path.write_bytes(content[:100])
    assert noisy_digits.prepare(cache, root=root, **SIZES) == corpus
    assert path.read_bytes() == content


def test_only_used_inputs_and_settings_change_the_data(root, corpus, tmp_path):
    cache, copy = folder_of(corpus).parent, shutil.copytree(root, tmp_path / "copy")
    for path in copy.glob("esc10/*/3-*"):
        path.unlink()
    assert noisy_digits.prepare(cache, root=copy, **SIZES) == corpus
    soundfile.write(copy / "fsdd/recordings/0_ann_8.wav", np.sin(np.arange(900)) / 9, 8000)
    assert folder_of(noisy_digits.prepare(cache, root=copy, **SIZES)) != folder_of(corpus)

    larger = noisy_digits.prepare(cache, root=root, **{**SIZES, "train_strings": 2400})
    assert len(larger.train) == 60 and "only 60 train takes" in larger.notes[0]
    assert by_split(larger)["test"] == by_split(corpus)["test"]


def test_all_problems_are_listed_and_nothing_is_cached(root, tmp_path):
    copy = shutil.copytree(root, tmp_path / "copy")
    (copy / "fsdd/recordings/3_ann_6.wav").write_text("not audio")
    soundfile.write(copy / "esc10/002 - Rain/2-23-A.wav", np.zeros(800), 8000)
    with pytest.raises(InputError, match=r"(?s)2 problems.*3_ann_6.*2-23-A.wav: .*silent"):
        noisy_digits.prepare(tmp_path / "cache", root=copy)
    assert not any(path.is_dir() for path in (tmp_path / "cache").iterdir())
    shutil.rmtree(copy / "esc10/007 - Helicopter")
    with pytest.raises(InputError, match=r"(?s)3 problems.*helicopter in fold 2"):
        noisy_digits.prepare(tmp_path / "cache", root=copy)


def test_a_wrong_root_or_setting(root, tmp_path):
    with pytest.raises(InputError, match=r"looked for fsdd/.*esc10/.*found recordings/"):
        noisy_digits.prepare(tmp_path, root=root / "fsdd")
    with pytest.raises(InputError, match=r"corpus\.test_strings must be"):
        noisy_digits.prepare(tmp_path, root=root, test_strings=0)


def test_real_speech_and_noise(shared_data, tmp_path):
    corpus = noisy_digits.prepare(
        tmp_path, root=shared_data, train_strings=100, dev_strings=60, test_strings=4
    )
    assert_no_leakage(corpus)
    assert_snrs_hold(corpus)
    assert len({u.group for u in corpus.train}) == 8 and corpus.notes == []
