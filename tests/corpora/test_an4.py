import numpy as np
import pytest
import soundfile
from corpus_trees import TONE, make_an4

from asrstruct.audio.reader import read_audio
from asrstruct.corpora import an4
from asrstruct.errors import InputError


def append(path, text):
    path.write_text(path.read_text() + text)


@pytest.mark.parametrize("suffix", ["wav", "flac", "sph", "<i2", ">i2"])
def test_every_audio_format_gives_the_same_samples(tmp_path, suffix):
    corpus = an4.prepare(tmp_path, root=make_an4(tmp_path / "an4", suffix=suffix))
    first = corpus.test["test"][0]
    assert (first.id, first.group, first.speaker) == ("an0-ftst-b", "an0-ftst-b", "ftst")
    assert first.words == ("YES", "NO")
    samples, rate = read_audio(first.audio)
    assert rate == corpus.sample_rate == 16000
    np.testing.assert_array_equal(samples * 32768, TONE)


@pytest.mark.parametrize(("speakers", "asked", "held"), [(3, 12, 1), (12, 12, 2), (12, 1, 1)])
def test_at_most_a_sixth_of_the_speakers_are_held_out(tmp_path, speakers, asked, held):
    corpus = an4.prepare(tmp_path, root=make_an4(tmp_path / "an4", speakers), dev_speakers=asked)
    dev, train = {u.speaker for u in corpus.dev}, {u.group for u in corpus.train}
    assert (len(dev), len(train)) == (held, speakers - held) and not dev & train


def test_with_one_speaker_utterances_are_held_out(tmp_path):
    corpus = an4.prepare(tmp_path, root=make_an4(tmp_path / "an4", speakers=1))
    assert (len({u.group for u in corpus.train}), len(corpus.dev)) == (2, 1)
    assert "held-out utterances" in corpus.notes[0]


def test_upper_case_names_and_no_fileids(tmp_path):
    root = make_an4(tmp_path / "an4")
    for path in list((root / "etc").glob("*.fileids")):
        path.unlink()
    for path in sorted(root.rglob("*"), reverse=True):
        path.rename(path.with_name(path.name.upper()))
    assert len(an4.prepare(tmp_path, root=root).train) == 15


def test_all_problems_are_listed_with_their_lines(tmp_path):
    root = make_an4(tmp_path / "an4")
    (root / "wav/train/m000/an1-m000-b.wav").unlink()
    (root / "wav/test/ftst/an2-ftst-b.wav").write_text("not audio")
    soundfile.write(root / "wav/test/ftst/extra.wav", TONE, 16000)
    append(root / "etc/an4_test.fileids", "test/ftst/extra\n")
    append(root / "etc/an4_train.transcription", "NO (an0-m000-b)\nYES\nMAYBE MAYBE (lost)\n")
    with pytest.raises(InputError) as raised:
        an4.prepare(tmp_path, root=root, lm=tmp_path / "absent.lm")
    expected = [
        "an4_train.fileids:2: missing audio",
        "an4_test.fileids:3: ",
        "an4_test.fileids:4: 'extra' has no transcript",
        "an4_train.transcription:19: duplicate id",
        "an4_train.transcription:20: expected",
        "an4_train.transcription:21: 'lost' has no audio",
        "absent.lm: no such file",
    ]
    assert [text for text in expected if text not in str(raised.value)] == []
    assert len(raised.value.problems) == len(expected)


def test_a_wrong_root_says_what_it_holds(tmp_path):
    make_an4(tmp_path / "an4", speakers=1)
    with pytest.raises(InputError, match=r"looked for an AN4 tree.*found an4/"):
        an4.prepare(tmp_path, root=tmp_path)
    with pytest.raises(InputError, match="found no such folder"):
        an4.prepare(tmp_path, root=tmp_path / "absent")


def test_the_real_corpus(tmp_path, shared_data):
    corpus = an4.prepare(tmp_path, root=shared_data / "an4", lm=shared_data / "an4/etc/an4.lm")
    assert len(corpus.train) + len(corpus.dev) == 948
    assert [len({u.speaker for u in part}) for part in (corpus.train, corpus.dev)] == [62, 12]
    assert sum(len(u.words) for u in corpus.test["test"]) == 773
    assert corpus.lm is not None and corpus.notes == []


def test_the_byte_order_of_real_speech_is_detected(tmp_path, shared_data):
    root = make_an4(tmp_path / "an4", suffix="<i2")
    sources = sorted((shared_data / "an4/wav").rglob("an*-b.*"))[::20]
    expected = {}
    for number, (path, source) in enumerate(zip(root.rglob("*.raw"), sources, strict=False)):
        expected[path.stem] = big = bool(number % 2)
        samples, _ = soundfile.read(source, dtype="int16")
        path.write_bytes(samples.astype(">i2" if big else "<i2").tobytes())
    corpus = an4.prepare(tmp_path, root=root)
    utterances = corpus.train + corpus.dev + corpus.test["test"]
    assert {u.id: u.audio.raw_big_endian for u in utterances} == expected
