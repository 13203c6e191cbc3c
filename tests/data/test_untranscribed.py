"""Every layout is read for transcribing, with or without its transcripts."""

import json

import numpy as np
import pytest
import soundfile

from asrstruct.data.layouts.listing import numbered
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.untranscribed import find_speech


@pytest.fixture
def folder(tmp_path):
    for name in ("ann/a.wav", "bob/b.wav"):
        sound(tmp_path / name)
    return tmp_path


def sound(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.zeros(16000), 8000)
    return path


def found(*paths, pipes=False):
    problems = []
    speech = find_speech(paths, ReadingOptions(pipes, as_flags=True), problems)
    return [(s.id, s.recording, s.speaker, s.audio.start, s.audio.end) for s in speech], problems


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def recording(key, path):
    return {"id": key, "sources": [{"type": "file", "channels": [0], "source": path}]}


A, B = recording("a", "ann/a.wav"), recording("b", "bob/b.wav")
PART = {"id": "u", "start": 0.5, "duration": 1.0}
WHOLE = [("a", "a", None, 0, None), ("b", "b", None, 0, None)]
BY_FOLDER = [("a", "a", "ann", 0, None), ("b", "b", "bob", 0, None)]
SEGMENT = [("u", "a", "ann", 0.5, 1.5)]
SCP = {"wav.scp": "a ann/a.wav\nb bob/b.wav\n"}
LAYOUTS = [
    ({}, BY_FOLDER),
    ({"ann/a.txt": "only one has words"}, BY_FOLDER),
    (SCP, WHOLE),
    (SCP | {"text": "a some words\n"}, WHOLE),
    (SCP | {"segments": "u a 0.5 1.5\n", "utt2spk": "u ann\n"}, SEGMENT),
    ({"list.csv": "path\nann/a.wav\nbob/b.wav\n"}, WHOLE),
    ({"list.csv": "path,text\nann/a.wav,Hello.\nbob/b.wav,\n"}, WHOLE),
    ({"list.csv": "id,file,speaker,start,end\nu,ann/a.wav,ann,0.5,1.5\n"}, SEGMENT),
    ({"list.tsv": "path\tid\tspeaker\tstart\tend\nann/a.wav\tu\tann\t0.5\t1.5\n"}, SEGMENT),
    ({"list.json": lines({"audio_filepath": "ann/a.wav"}, {"audio": "bob/b.wav"})}, WHOLE),
    (
        {"list.json": lines({"audio": "ann/a.wav", "offset": 0.5, "duration": 1, "speaker": "s"})},
        [("a", "a", "s", 0.5, 1.5)],
    ),
    ({"recordings.jsonl": lines(A, B)}, WHOLE),
    (
        {
            "recordings.jsonl": lines(A, B),
            "supervisions.jsonl": lines(PART | {"recording_id": "a", "speaker": "ann"}),
        },
        SEGMENT + WHOLE[1:],
    ),
    (
        {"cuts.jsonl": lines(PART | {"recording": A, "supervisions": []})},
        [("u", "a", None, 0.5, 1.5)],
    ),
    ({"list.scp": "ann/a.wav\nbob/b.wav\n"}, BY_FOLDER),
    ({"list.scp": "u=ann/a.wav[4000,11999]\n"}, SEGMENT),
    ({"all.mlf": '#!MLF!#\n"*/a.lab"\nword\n.\n'}, BY_FOLDER),
]


@pytest.mark.parametrize(("files", "expected"), LAYOUTS)
def test_each_layout_gives_its_speakers_and_segments(folder, files, expected):
    for name, text in files.items():
        (folder / name).write_text(text)
    assert found(folder) == (expected, [])
    if lists := [folder / name for name in files if "." in name and "/" not in name]:
        assert found(*lists) == (expected, [])


def test_files_with_one_stem_get_distinct_ids_alone_and_in_their_folder(tmp_path):
    names = ["x/a b.wav", "x/a_b.wav", "x/c.flac", "x/c.wav", "y/c.wav"]
    files = [sound(tmp_path / name) for name in names]
    expected = ["x-a_b.wav", "x-a_b.wav-2", "x-c.flac", "x-c.wav", "y-c"]
    for paths in (files + files[:1], [tmp_path]):
        speech, problems = found(*paths)
        assert [one[0] for one in speech] == expected and not problems
    assert [(s.id, s.name) for s in find_speech(files[:1], ReadingOptions(), [])] == [
        ("a_b", "a b")
    ]
    assert numbered(["a", "a", "a-2", "a"]) == ["a", "a-3", "a-2", "a-4"]


def test_sets_that_share_an_id_are_told_apart(tmp_path):
    for name in ("dev/a.wav", "test/a.wav", "other/b.wav", "a.wav"):
        sound(tmp_path / name)
    speech, _ = found(*(tmp_path / name for name in ("dev", "test", "other", "a.wav")))
    assert [one[:2] for one in speech] == [(key, key) for key in ("a", "dev-a", "test-a", "b")]


def test_what_is_wrong_is_reported_and_the_rest_is_kept(folder):
    (folder / "wav.scp").write_text("a ann/a.wav\nb cat bob/b.wav |\nc lost.wav\n")
    (folder / "segments").write_text("u a 0 1\nv a 5 6\nw b 0 1\nx c 0 1\n")
    (folder / "empty").mkdir()
    speech, problems = found(folder, folder / "empty", folder / "lost.csv")
    assert [one[0] for one in speech] == ["u"]
    causes = ["--allow-pipes", "lost.wav", "segments:2", "an empty folder", "no such file"]
    assert all(cause in problem for cause, problem in zip(causes, problems, strict=True))
    assert [one[0] for one in found(folder, pipes=True)[0]] == ["u", "w"]
