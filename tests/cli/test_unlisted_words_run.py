import json

import pytest
from runs import GMM_ONLY, train
from toys import TONES, write_tone_folder


def respell(path, old, new):
    path.write_text(path.read_text().replace(f" {old}", f" {new}", 4))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    for seed, (name, count) in enumerate({"train": 48, "dev": 12, "test": 12}.items()):
        write_tone_folder(data / name, count, seed)
    respell(data / "train/text", "up", "upp")
    respell(data / "train/text", "high", "[whistle]")
    respell(data / "dev/text", "down", "dow")
    respell(data / "test/text", "down", "own")
    lines = (data / "train/text").read_text().splitlines()
    (data / "train/text").write_text("\n".join([*lines[:-1], "train47" + " down" * 60]))
    entries = [f"{word} t{first} t{second}\n" for word, (first, second) in TONES.items()]
    (data / "words.dic").write_text("".join([*entries, "low t500 t500\n"]))
    (data / "more.txt").write_text("low up\n")
    keys = {"dev": "dev", "lexicon": "words.dic", "text": "more.txt"}
    settings = [f"corpus.{key}={data}/{name}" for key, name in keys.items()]

    def again():
        status, table, log = train(data, data / "run", *GMM_ONLY, "space=lattice", *settings)
        assert status == 0, log
        return json.loads((data / "run/results.json").read_text()), table

    return data / "run", *again(), again


def test_training_words_are_guessed_and_listed(run):
    out, _, table, _ = run
    listed = [line.split() for line in (out / "guessed-words.txt").read_text().splitlines()]
    assert {word: phone == "SPN" for word, phone, *_ in listed} == {"upp": False, "[whistle]": True}
    assert "1 are guessed and 1 are spoken noise; guessed-words.txt lists them" in table


def test_other_words_stay_outside_the_vocabulary(run):
    out, found, table, _ = run
    rates, model = found["out_of_vocabulary"], (out / "model/model.json").read_text()
    assert rates["dev"] == rates["sets"]["test"] == {"words": 24, "unknown": 4, "percent": 400 / 24}
    assert "dev 16.67% (4 of 24), test 16.67% (4 of 24)" in table
    assert '"upp"' in model and '"dow"' not in model and '"own"' not in model


def test_an_utterance_that_cannot_be_aligned_is_listed(run):
    out, _, table, _ = run
    key, models, origin = (out / "unaligned.txt").read_text().split("\t")
    assert (key, models) == ("train47", "gmm") and origin.endswith("train/text:48\n")
    assert "could not be aligned" in table


def test_a_cached_run_reports_the_times_that_its_stages_took(run):
    _, found, _, again = run
    named = ("features", "gmm", "graph", "gmm-tuning", "gmm+margin", "decoding")
    assert all(found["cpu_seconds"][name] > 0 for name in named)
    assert again()[0]["cpu_seconds"] == found["cpu_seconds"]
