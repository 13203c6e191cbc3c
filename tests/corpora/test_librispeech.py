import pytest
from corpus_trees import librispeech_part
from toys import write_tone_folder

from asrstruct.corpora import librispeech
from asrstruct.errors import InputError


@pytest.fixture
def root(tmp_path):
    librispeech_part(tmp_path / "LibriSpeech", "train-clean-100", range(6))
    (tmp_path / "lm").mkdir()
    (tmp_path / "lm/librispeech-lexicon.txt").write_text("YES\tY EH1 S\n")
    return tmp_path


def speakers(utterances):
    return {u.speaker for u in utterances}


def test_every_part_is_used_and_no_utterance_twice(root):
    parts = {"train-other-500": [6], "train-clean-5": [0], "dev-clean": [7, 8], "dev-clean-2": [7]}
    for name, own in (parts | {"test-clean": [9], "TEST-OTHER": [10]}).items():
        librispeech_part(root / "LibriSpeech", name, own)
    arpa = "\\data\\\nngram 1=2\n\\1-grams:\n-1 YES\n-1 </s>\n\\end\\\n"
    (root / "lm/3-gram.pruned.1e-7.arpa").write_text(arpa)
    corpus = librispeech.prepare(root / "cache", root=root)
    assert (len(corpus.train), len(corpus.dev), corpus.notes) == (14, 4, [])
    assert corpus.weights == {"test-clean": 0.5, "test-other": 0.5}
    assert corpus.train[0].words == ("YES", "YES") and corpus.lm.words == ["YES"]
    assert corpus.lexicon.pronunciations("YES") == [("Y", "EH", "S")]


@pytest.mark.parametrize(
    ("other", "tested"), [(None, "test"), ("dev-clean-2",) * 2, ("test-other",) * 2]
)
def test_missing_sets_are_held_out_by_speaker(root, other, tested):
    if other:
        librispeech_part(root / "LibriSpeech", other, [7])
    corpus = librispeech.prepare(root / "cache", root=root)
    sets = [*map(speakers, (corpus.train, corpus.dev, corpus.test[tested]))]
    assert all(sets) and sum(map(len, sets)) == len(set.union(*sets)) == 6 + bool(other)
    assert corpus.dev_is_held_out and corpus.lm is None


def test_a_tree_without_a_lexicon_gets_cmudict(root):
    corpus = librispeech.prepare(root / "cache", root=root / "LibriSpeech")
    assert corpus.lexicon.pronunciations("no") == [("N", "OW")] and "CMUdict" in corpus.notes[0]


def test_a_subset_opens_only_its_own_audio(root):
    librispeech_part(root / "LibriSpeech", "dev-clean", [7])
    librispeech_part(root / "LibriSpeech", "test-clean", [8])
    chosen = librispeech.prepare(root / "cache", root=root, train_hours=7.5 / 3600).train
    for file in root.rglob("*.flac"):
        if file.stem not in {u.id for u in chosen}:
            file.write_text("not audio")
    assert len(chosen) == 8
    assert librispeech.prepare(root / "cache", root=root, train_hours=7.5 / 3600).train == chosen


def test_the_faults_of_a_tree_come_together(root):
    part = root / "LibriSpeech/train-clean-100"
    (part / "0/5/0-5-0001.flac").unlink()
    (part / "1/5/1-5.trans.txt").unlink()
    (part / "2/5/2-5.trans.txt").write_text("2-5-0000 YES\n2-5-0000 YES\n")
    (root / "LibriSpeech/dev-clean").mkdir()
    with pytest.raises(InputError) as raised:
        librispeech.prepare(root / "cache", root=root)
    expected = [
        "0-5.trans.txt:2: '0-5-0001' has a transcript",
        "looked for 1-5.trans.txt",
        "2-5.trans.txt:2: duplicate id",
        "2-5-0001.flac: has no line",
        "dev-clean: looked for a folder for each speaker",
    ]
    assert all(text in p for text, p in zip(expected, raised.value.problems, strict=True))


def test_a_root_needs_a_training_part_and_excludes_the_lists(root):
    with pytest.raises(InputError, match=r"unpacked parts.*found librispeech-lexicon\.txt"):
        librispeech.prepare(root / "cache", root=root / "lm")
    with pytest.raises(InputError, match="not both"):
        librispeech.prepare(root / "cache", root=root, train=root)


def test_the_keys_of_custom_are_taken(tmp_path):
    sets = {name: tmp_path / name for name in ("train", "dev", "test")}
    for folder in sets.values():
        write_tone_folder(folder, 6, seed=0)
    corpus = librispeech.prepare(tmp_path / "cache", **sets)
    assert (len(corpus.train), len(corpus.dev), [*corpus.test]) == (6, 6, ["test"])
