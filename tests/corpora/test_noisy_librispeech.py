import numpy as np
import pytest
from corpus_trees import make_esc10
from toys import write_tone_folder

from asrstruct.audio.reader import read_audio
from asrstruct.corpora import noisy_librispeech
from asrstruct.errors import InputError


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    (root / "librispeech").mkdir()
    for seed, (name, count) in enumerate({"train": 16, "dev": 3, "test": 5}.items()):
        write_tone_folder(root / "librispeech" / name, count, seed)
    make_esc10(root / "esc10")
    return root


def test_the_speech_is_arranged_like_aurora_4_however_it_is_named(root, tmp_path):
    corpus = noisy_librispeech.prepare(tmp_path, root=root, test_hours=1e-6)
    sizes = {column: len(names) for column, names in corpus.columns.items()}
    assert sizes == {"A": 1, "B": 6, "C": 1, "D": 6}
    assert {len(part) for part in corpus.test.values()} == {3} and len(corpus.dev) == 6
    assert [u.clean for u in corpus.train] == [u.id for u in corpus.clean_train]
    assert len({u.condition.partition(" 1")[0].partition(" 2")[0] for u in corpus.train}) == 14
    first = {name: part[0] for name, part in corpus.test.items()}
    assert [first[name].condition for name in "AC"] == ["clean", "other microphone, clean"]
    clean, noisy = (read_audio(first[name].audio)[0] for name in ("A", "B_rain"))
    assert 0 < 10 * np.log10(clean.var() / (noisy - clean).var()) < 16

    parts = {name: root / "librispeech" / name for name in ("train", "dev", "test")}
    assert noisy_librispeech.prepare(tmp_path, **parts, test_hours=1e-6).test == corpus.test


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": "nowhere"}, "nowhere.*ESC-10"),
        ({"test_hours": 0}, "test_hours must be positive"),
        ({"train_copies": 0}, "train_copies"),
    ],
)
def test_bad_settings_are_named(root, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        noisy_librispeech.prepare(tmp_path, root=root, **settings)
