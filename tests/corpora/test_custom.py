import gzip

import numpy as np
import pytest
import soundfile

from asrstruct.audio.reader import read_audio
from asrstruct.corpora import custom
from asrstruct.errors import InputError


def write_audio(path, rate=8000, seconds=1.0):
    soundfile.write(path, np.random.default_rng(0).uniform(-0.1, 0.1, int(rate * seconds)), rate)


def write_lines(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))


def append(path, text):
    path.write_text(path.read_text() + text)


def make_folder(folder, count, speakers=0, rate=8000):
    (folder / "my audio").mkdir(parents=True)
    for n in range(count):
        write_audio(folder / f"my audio/{n}.flac", rate)
    write_lines(folder / "wav.scp", [f"u{n} my audio/{n}.flac" for n in range(count)])
    write_lines(folder / "text", [f"u{n} yes no" for n in range(count)])
    if speakers:
        write_lines(folder / "utt2spk", [f"u{n} s{n % speakers}" for n in range(count)])
    return folder


@pytest.fixture
def prepare(tmp_path):
    test = make_folder(tmp_path / "test", 2)
    return lambda **settings: custom.prepare(tmp_path / "cache", **{"test": test, **settings})


def problems_of(prepare, **settings):
    with pytest.raises(InputError) as raised:
        prepare(**settings)
    return raised.value.problems


def test_whole_speakers_are_held_out(tmp_path, prepare, monkeypatch):
    make_folder(tmp_path / "train", 26, speakers=13)
    monkeypatch.chdir(tmp_path)
    corpus = prepare(train="train")
    monkeypatch.chdir("/")
    assert (len(corpus.train), len(corpus.dev)) == (22, 4)
    assert not {u.speaker for u in corpus.dev} & {u.group for u in corpus.train}
    assert all(u.group == u.speaker for u in corpus.train)
    assert [u.group for u in corpus.test["test"]] == ["u0", "u1"]
    assert len(read_audio(corpus.train[0].audio)[0]) == 8000
    assert corpus.notes == []


@pytest.mark.parametrize("speakers", [0, 2])
def test_with_few_speakers_utterances_are_held_out(tmp_path, prepare, speakers):
    corpus = prepare(train=make_folder(tmp_path / "train", 20, speakers))
    assert (len(corpus.train), len(corpus.dev)) == (17, 3)
    assert all(u.group == u.id for u in corpus.train)
    assert "held-out utterances" in corpus.notes[0]


def test_a_given_development_set_leaves_training_whole(tmp_path, prepare):
    corpus = prepare(train=make_folder(tmp_path / "train", 4), dev=make_folder(tmp_path / "dev", 1))
    assert (len(corpus.train), len(corpus.dev), corpus.notes) == (4, 1, [])


@pytest.mark.parametrize(
    ("rate", "asked", "expected"), [(8000, None, 8000), (44100, None, 16000), (8000, 22050, 22050)]
)
def test_sample_rate(tmp_path, prepare, rate, asked, expected):
    train = make_folder(tmp_path / "train", 3, rate=rate)
    write_audio(train / "my audio/0.flac", 11025)
    assert prepare(train=train, sample_rate=asked).sample_rate == expected


def test_segments_of_many_recordings_stay_together(tmp_path, prepare):
    train = make_folder(tmp_path / "train", 10)
    spans = {"a": "0 0.25", "b": "0.25 1.2"}
    write_lines(train / "segments", [f"{k}{n} u{n} {spans[k]}" for n in range(10) for k in spans])
    write_lines(train / "text", [f"{k}{n} yes" for n in range(10) for k in spans])
    corpus = prepare(train=train)
    assert [len(read_audio(u.audio)[0]) for u in corpus.train[:2]] == [2000, 6000]
    assert all(u.group == f"u{u.id[1:]}" for u in corpus.train)
    assert not {u.audio.path for u in corpus.train} & {u.audio.path for u in corpus.dev}

    append(train / "segments", "c u0 0.5 1.6\nd u0 1.1 -1\n")
    append(train / "text", "c yes\nd yes\n")
    late = problems_of(prepare, train=train)
    assert [p.split(": ")[0] for p in late] == [f"{train}/segments:21", f"{train}/segments:22"]


def test_a_pipe_runs_only_when_allowed(tmp_path, prepare):
    train = make_folder(tmp_path / "train", 2)
    append(train / "wav.scp", "piped touch ran && cat 'my audio/0.flac' |\n")
    append(train / "text", "piped yes\n")
    (problem,) = problems_of(prepare, train=train)
    assert problem.startswith(f"{train}/wav.scp:3: ") and "corpus.allow_pipes=true" in problem
    assert "must be true or false" in problems_of(prepare, train=train, allow_pipes="no")[0]
    assert not (train / "ran").exists()

    corpus = prepare(train=train, allow_pipes=True)
    (piped,) = [u for u in corpus.train + corpus.dev if u.id == "piped"]
    assert (train / "ran").exists() and len(read_audio(piped.audio)[0]) == 8000


def test_all_problems_of_all_folders_come_at_once(tmp_path, prepare):
    train, dev = make_folder(tmp_path / "train", 4), make_folder(tmp_path / "dev", 1)
    (train / "my audio/0.flac").unlink()
    (train / "my audio/1.flac").write_text("not audio")
    cut = train / "my audio/2.flac"
    cut.write_bytes(cut.read_bytes()[:5000])
    append(train / "text", "u3 yes\norphan Maybe\n")
    write_lines(dev / "text", ["u0 maybe perhaps"])
    append(tmp_path / "test/wav.scp", "mute my audio/0.flac\n")
    write_lines(tmp_path / "lexicon", ["YES Y EH S", "NO N OW", "EMPTY"])
    write_lines(tmp_path / "lm", ["not a model"])
    problems = problems_of(
        prepare, train=train, dev=dev, lexicon=tmp_path / "lexicon", lm=tmp_path / "lm"
    )
    expected = [
        "train/wav.scp:1: ",
        "train/wav.scp:2: ",
        "train/wav.scp:3: ",
        "train/text:5: duplicate id 'u3'",
        "train/text:6: 'orphan' has a transcript but no audio",
        "test/wav.scp:3: 'mute' has audio but no transcript",
        "lexicon:3: ",
        "lm: ",
    ]
    assert [e for e in expected if not any(p.startswith(f"{tmp_path}/{e}") for p in problems)] == []
    assert len(problems) == len(expected)


def test_a_missing_lexicon_is_one_problem(tmp_path, prepare):
    train = make_folder(tmp_path / "train", 2)
    assert len(problems_of(prepare, train=train, lexicon=tmp_path / "absent")) == 1


def test_shared_audio_is_noted(tmp_path, prepare):
    train = make_folder(tmp_path / "train", 3, speakers=3)
    append(tmp_path / "test/wav.scp", "again ../train/my audio/1.flac\n")
    append(tmp_path / "test/text", "again zebra zebra\n")
    (overlap,) = prepare(train=train).notes
    assert "also in corpus.train: 1" in overlap and "wav.scp:3" in overlap


def test_further_text_is_kept_beside_a_language_model(tmp_path, prepare):
    (tmp_path / "more.gz").write_bytes(gzip.compress(b"Yes, no!\nWell 42 times.\n"))
    (tmp_path / "lm").write_text("\\data\\\nngram 1=2\n\\1-grams:\n-1 yes\n-1 </s>\n\\end\\\n")
    train = make_folder(tmp_path / "train", 3)
    corpus = prepare(train=train, text=tmp_path / "more.gz", lm=tmp_path / "lm")
    assert [*corpus.text.sentences()] == [["yes", "no"], ["well"], ["times"]]
    assert corpus.lm.words == ["yes"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such"), (b"\n", "no words"), (gzip.compress(b"a b\n" * 99)[:-12], "truncated")],
    ids=["absent", "empty", "cut"],
)
def test_bad_further_text_is_refused(tmp_path, prepare, content, cause):
    if content:
        (tmp_path / "more").write_bytes(content)
    train = make_folder(tmp_path / "train", 3)
    (problem,) = problems_of(prepare, train=train, text=tmp_path / "more")
    assert problem.startswith(f"{tmp_path}/more") and cause in problem


def test_a_subset_keeps_many_speakers_and_is_always_the_same(tmp_path, prepare):
    train, dev = make_folder(tmp_path / "train", 30, 3), make_folder(tmp_path / "dev", 9, 3)
    settings = {"train": train, "dev": dev, "train_hours": 11.5 / 3600, "dev_hours": 3.5 / 3600}
    corpus = prepare(**settings)
    assert sorted(u.speaker for u in corpus.train) == sorted(["s0", "s1", "s2"] * 4)
    assert (len(corpus.dev), len(corpus.test["test"])) == (4, 2)
    assert prepare(**settings).train == corpus.train != prepare(**settings, seed=1).train
    assert "must be a positive number" in problems_of(prepare, train=train, train_hours=0)[0]


def test_unset_wrong_and_empty_folders(tmp_path, prepare):
    problems = problems_of(
        prepare, test=tmp_path, dev=make_folder(tmp_path / "dev", 0), dev_fraction=15
    )
    expected = ["corpus.dev_fraction", "corpus.train is not set", "no utterances", "dev/, test/"]
    assert all(text in problem for text, problem in zip(expected, problems, strict=True))


def test_too_little_to_train_on(tmp_path, prepare):
    train = make_folder(tmp_path / "train", 1)
    write_lines(train / "text", ["u0"])
    empty, few = problems_of(prepare, train=train)
    assert "every transcript in this file is empty" in empty and "too few" in few


def test_real_folders(prepare, shared_data):
    corpus = prepare(train=shared_data / "prompts/train", test=shared_data / "prompts/test")
    assert len(corpus.train) + len(corpus.dev) + len(corpus.test["test"]) == 159
    assert corpus.sample_rate == 16000
