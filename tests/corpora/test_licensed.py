"""The readers of the licensed corpora, on copies that vary as real ones do."""

import pickle
import shutil

import licensed_trees as trees
import numpy as np
import pytest
import soundfile
import torch
from runs import call

from asrstruct.audio.reader import read_audio
from asrstruct.cluster.cache import Stages
from asrstruct.corpora import aurora2, aurora4, hub4, timit
from asrstruct.corpora.sources.english_lexicon import english_lexicon
from asrstruct.errors import InputError
from asrstruct.experiment.segmentation.stage import SegmentationSettings, segmented

READERS = {"aurora2": aurora2, "aurora4": aurora4, "hub4": hub4, "timit": timit}


@pytest.fixture(autouse=True)
def one_dictionary(monkeypatch, cmudict):
    for reader in (aurora4, hub4):
        monkeypatch.setattr(reader, "english_lexicon", lambda _: cmudict)


@pytest.fixture(scope="module")
def cmudict():
    return english_lexicon(None)


def read(name, root, **settings):
    return READERS[name].prepare(root / "cache", root=root, **settings)


def content(corpus):
    sets = {
        "train": corpus.train,
        "dev": corpus.dev,
        "clean": corpus.clean_train or [],
        **corpus.test,
    }
    return {
        name: [(u.id, u.words, u.group, read_audio(u.audio)[0].tobytes()) for u in own]
        for name, own in sets.items()
    }


@pytest.mark.parametrize(
    ("name", "variant"),
    [
        ("aurora2", {"case": str.upper, "multi": "multi/", "order": "<i2"}),
        ("aurora4", {"case": str.upper, "order": "<i2", "wsj": "a/b/c"}),
        ("hub4", {"case": str.upper}),
        ("timit", {"case": str.lower, "doubled": True}),
    ],
)
def test_case_nesting_and_byte_order_change_nothing(tmp_path, name, variant):
    make = getattr(trees, f"make_{name}")
    make(tmp_path / "other/deep er", **variant)
    plain, other = read(name, make(tmp_path / "plain")), read(name, tmp_path / "other")
    assert content(plain) == content(other)
    assert not any("byte order" in note for note in plain.notes)
    assert any("byte order" in note for note in other.notes) == ("order" in variant)


@pytest.mark.parametrize("name", READERS)
def test_a_wrong_root_says_what_was_looked_for_and_found(tmp_path, name):
    (tmp_path / "holiday").mkdir()
    with pytest.raises(InputError, match=r"looked for .*; found holiday/"):
        read(name, tmp_path)
    with pytest.raises(InputError, match=r"pass corpus\.root=DIR"):
        READERS[name].prepare(tmp_path)


def test_aurora2_holds_speakers_out_of_both_training_sets(tmp_path):
    corpus = read("aurora2", trees.make_aurora2(tmp_path), head_snrs=[20, 10])
    assert corpus.test["B_restaurant_-5"][0].words == ("three", "zero", "nine", "oh")
    assert {u.speaker for u in corpus.dev}.isdisjoint(
        u.speaker for u in corpus.clean_train + corpus.train
    )
    assert {u.condition[-5:] for u in corpus.train} == {"20 dB", "10 dB"}
    assert {u.clean for u in corpus.train} < {u.id for u in corpus.clean_train}


def test_aurora2s_average_weighs_a_b_and_c_without_clean_and_minus_5(tmp_path):
    root = trees.make_aurora2(tmp_path, tests="")
    for letter, noises in (("a", 4), ("b", 4), ("c", 2)):
        for n in range(1, noises + 1):
            for name in (f"clean{n}", *(f"N{n}_SNR{snr}" for snr in range(-5, 25, 5))):
                trees.write(root / f"speechdata/test{letter}/{name}/FXY_1A.08", bytes(800))
    corpus = read("aurora2", root)
    paper = {"A": 9.83, "B": 9.11, "C": 9.53}
    rates = {n: 99 if n.endswith(("clean", "-5")) else paper[n[0]] for n in corpus.test}
    assert len(rates) == 70 and not corpus.notes
    assert sum(corpus.weights[n] * rates[n] for n in rates) == pytest.approx(9.48, abs=0.005)


@pytest.mark.parametrize("lacking", ["clean", "multi"])
def test_aurora2_with_one_training_set(tmp_path, lacking):
    root = trees.make_aurora2(tmp_path, multi="multi/", tests="c")
    shutil.rmtree(root / "speechdata/train" / lacking)
    corpus = read("aurora2", root, head_snrs=[20])
    assert corpus.train and corpus.clean_train and corpus.dev and [*corpus.columns] == ["C"]
    assert sum(corpus.weights.values()) == pytest.approx(1) and "With no " in corpus.notes[0]


def test_aurora4s_sets_and_transcripts(tmp_path):
    corpus = read("aurora4", trees.make_aurora4(tmp_path, conditions=range(1, 15)))
    assert {name: len(sets) for name, sets in corpus.columns.items()} == {
        "A": 1,
        "B": 6,
        "C": 1,
        "D": 6,
    }
    assert corpus.columns["D"][0] == "D_09_car" and {*corpus.weights.values()} == {1 / 14}
    assert all(len(u.words) == 4 and {*u.words} <= {*trees.WORDS} for u in corpus.train)
    assert len(corpus.dev) == 28 and not corpus.notes and "QUIXOTRONIC" in corpus.lm


def test_a_partial_and_converted_aurora4(tmp_path):
    root = trees.make_aurora4(tmp_path / "aurora", dev=False, wsj="../wsj")
    with pytest.raises(
        InputError, match=r"transcripts, for .*list:1 \(010c0200.dot\); pass corpus.wsj"
    ):
        read("aurora4", root)
    before = content(read("aurora4", root, wsj=tmp_path / "wsj"))
    for path in root.glob("test_*/*/*"):
        soundfile.write(path.with_suffix(".wav"), np.fromfile(path, ">i2").astype(np.int16), 16000)
        path.unlink()
    assert content(read("aurora4", root, wsj=tmp_path / "wsj")) == before
    next(root.glob("train_multi_wv2/*/*")).unlink()
    corpus = read("aurora4", root, wsj=tmp_path / "wsj", test_size=166)
    assert "Listed files that this copy lacks: 1, such as" in corpus.notes[0]
    assert {u.group for u in corpus.dev}.isdisjoint(u.group for u in corpus.clean_train)


def test_hub4s_transcripts_and_regions(tmp_path):
    root = trees.make_hub4(tmp_path)
    corpus = read("hub4", root)
    assert len(corpus.train) == 40 and len(corpus.dev) == 4 and not corpus.notes
    assert all(
        len(u.words) == 4 and {*u.words} <= {*trees.WORDS} for u in corpus.train + corpus.dev
    )
    assert [u.is_uncut for u in corpus.test["eval97"]] == [True]
    assert [u.is_uncut for u in read("hub4", root, segments="given").test["eval96"]] == [False] * 4
    assert {u.group for u in read("hub4", root, years=[1996]).train} == {"a960521", "b960522"}
    assert len({u.group for u in read("hub4", root, train_hours=0.005).train}) == 2


@pytest.mark.parametrize("segments", ["automatic", "given"])
def test_a_partial_hub4(tmp_path, segments):
    root = trees.make_hub4(tmp_path, dev=False, tests=[1996], lists=False)
    for name in ("ea980107.sph", "et96_1.glm"):
        next(root.rglob(name)).unlink()
    corpus = read("hub4", root, segments=segments)
    assert (len(corpus.train), len(corpus.dev), corpus.weights) == (20, 10, {"eval96": 1})
    assert corpus.test["eval96"] and len(corpus.notes) == 4


def test_timits_sets_and_phones(tmp_path):
    assert (len(timit.TO_48), len({*timit.TO_48.values()} - {""})) == (61, 48)
    assert len({timit.TO_39.get(p, p) for p in timit.TO_48.values() if p}) == 39
    corpus = read("timit", root := trees.make_timit(tmp_path))
    assert [*map(len, (corpus.train, corpus.dev, *corpus.test.values()))] == [30, 5, 5, 15]
    assert {*corpus.train[0].words} == {"aa", "ao", "ix", "ih", "s", "m", "er", "vcl", "b"}
    shutil.rmtree(root / "TIMIT/TEST/DR1/MDAB0")
    corpus = read("timit", root)
    assert corpus.weights == {"full": 1} and corpus.dev[0].speaker.startswith("mab")
    (root / "TIMIT/TRAIN/DR1/MABC0/SX10.PHN").write_text("0 10 h#\n10 20 xx\n")
    with pytest.raises(InputError, match=r"SX10.PHN:2: 'xx' is not one of TIMIT's 61"):
        read("timit", root)


def test_words_outside_cmudict_are_taken_apart_or_guessed(cmudict):
    said = {
        word: " ".join(cmudict.pronunciations(word)[0]) for word in (",COMMA", "CAFÉ-2", "BLICKING")
    }
    assert said == {",COMMA": "K AA M AH", "CAFÉ-2": "K AH F EY T UW", "BLICKING": "B L IH K IH NG"}
    assert "BLICKING" not in cmudict and not cmudict.pronunciations("--")
    assert pickle.loads(pickle.dumps(cmudict)).pronunciations("blicking") == cmudict.pronunciations(
        "BLICKING"
    )


def test_check_shows_what_is_found_against_what_is_expected(tmp_path):
    status, out, _ = call(
        "check", "recipe=aurora4", f"corpus.root={trees.make_aurora4(tmp_path, order='<i2')}"
    )
    row = next(line for line in out.splitlines() if "clean training" in line)
    cells = ["clean training", "36 of 7,138", "6 of 83", "0.02 of 15.00", "144", "partial"]
    assert status == 0 and [cell.strip() for cell in row.split("|")[1:-1]] == cells
    assert "transcripts without a pronunciation: 1 of 8, such as ZORBLAT" in out
    assert (
        "language model without a pronunciation: 1 of 8" in out
        and "Wrong byte order: 88 files" in out
    )


def test_check_notices_a_header_with_the_wrong_byte_order(tmp_path):
    root = trees.make_timit(tmp_path)
    assert call("check", "recipe=timit", f"corpus.root={root}")[0] == 0
    for path in root.glob("TIMIT/TRAIN/*/*/*.WAV"):
        path.write_bytes(path.read_bytes().replace(b"format -s2 01", b"format -s2 10"))
    status, _, err = call("check", "recipe=timit", f"corpus.root={root}")
    assert status == 1 and "SI100.WAV: wrong byte order" in err


@pytest.mark.slow
def test_hub4s_long_turns_are_cut(tmp_path, monkeypatch):
    root = trees.make_hub4(tmp_path)
    lengths = sorted(u.audio.end - u.audio.start for u in read("hub4", root).train)
    monkeypatch.setattr("asrstruct.corpora.hub4._LONGEST", lengths[29])
    corpus = read("hub4", root)
    assert len(corpus.train) == 40 and not corpus.notes
    assert sum(u.is_uncut for u in corpus.train) == sum(x > lengths[29] for x in lengths) > 0
    settings, cache = SegmentationSettings(None, [], 1.0, 20.0, 0.1), tmp_path / "cache"
    cut, _ = segmented(corpus, settings, Stages(cache), cache, torch.device("cpu"))
    turns, pieces = {u.id: u for u in corpus.train}, [u for u in cut.train if u not in corpus.train]
    assert not any(u.is_uncut for u in (*cut.train, *cut.dev))
    assert sum(len(u.words) for u in cut.train) > 150 and len(pieces) > 5
    for piece in pieces:
        turn = turns[piece.id.rpartition("-")[0]]
        assert turn.audio.start <= piece.audio.start < piece.audio.end <= turn.audio.end + 1e-3
        assert (piece.speaker, piece.group) == (turn.speaker, turn.group)
