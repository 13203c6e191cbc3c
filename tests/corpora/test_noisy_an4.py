import json
from pathlib import Path

import numpy as np
import pytest
from corpus_trees import TONE, make_an4, make_esc10

from asrstruct.audio.reader import read_audio
from asrstruct.corpora import noisy_an4
from asrstruct.errors import InputError


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    make_an4(root / "an4"), make_esc10(root / "esc10")
    return noisy_an4.prepare(tmp_path_factory.mktemp("cache"), root=root, train_copies=2)


def test_the_fourteen_sets_weigh_the_same(corpus):
    sizes = {column: len(names) for column, names in corpus.columns.items()}
    assert sizes == {"A": 1, "B": 6, "C": 1, "D": 6}
    assert [*corpus.weights.values()] == [1 / 14] * 14
    assert [u.clean for u in corpus.train] == [u.id for u in corpus.clean_train] * 2
    assert not {u.group for u in corpus.train} & {u.group for u in corpus.dev}


def test_each_block_changes_what_it_should(corpus):
    a, b, c, d = (read_audio(corpus.test[n][0].audio)[0] for n in ("A", "B_rain", "C", "D_rain"))
    np.testing.assert_array_equal(32768 * a, TONE)
    assert np.abs(c - a).max() > 0.01
    for speech, noisy in ((a, b), (c, d)):
        assert 4 < 10 * np.log10(speech.var() / (noisy - speech).var()) < 16


def test_no_recording_of_noise_is_in_two_splits(corpus):
    index, splits = Path(corpus.train[0].audio.path).parents[1] / "index.jsonl", {}
    for record in map(json.loads, index.read_text().splitlines()):
        if "noise" in record:
            splits.setdefault(record["noise"].split("-")[1], set()).add(record["split"])
    assert {tuple(own) for own in splits.values()} == {("train",), ("dev",), ("test",)}


def test_a_root_without_noise_is_refused(tmp_path):
    make_an4(tmp_path / "an4")
    with pytest.raises(InputError, match="esc10/"):
        noisy_an4.prepare(tmp_path, root=tmp_path)
