"""Recordings beside subtitles, TextGrids and STM files."""

import numpy as np
import pytest
import soundfile

from asrstruct.corpora.custom import read_utterances
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.layouts.read import DataSet
from asrstruct.errors import InputError
from asrstruct.text.timed.textgrid import write_textgrid

SRT = "1\n00:00:01,000 --> 00:00:02,000\n<i>Hello,</i> there!\n\n2\n00:03,0 --> 00:04,0\nBOB: No.\n"


def tree(root, files):
    """A number stands for five seconds of audio with that many channels."""
    for name, content in files.items():
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, int):
            soundfile.write(path, np.zeros((40000, content)), 8000)
        else:
            path.write_text(content)
    return root


def read(path, **options):
    problems = []
    data = DataSet.read([path], ReadingOptions(), problems, **options)
    return {u.id: " ".join(u.words) for u in data.utterances}, data.notes, problems


def test_each_recording_finds_its_text(tmp_path):
    files = {"ann/a.wav": 1, "ann/a.srt": SRT, "ann/b.flac": 1, "ann/b.en-GB.vtt": SRT}
    files |= {"bob/c.wav": 1, "texts/C.wav.SRT": SRT, "bob/d.wav": 1, "bob/e.wav": 1}
    tree(tmp_path, files | {"bob/d.txt": "Plain\ntext.", "bob/d.srt": SRT})
    write_textgrid(tmp_path / "bob/e.TextGrid", {"words": [("Grid", 1, 2)]}, 5)
    said, notes, problems = read(tmp_path)
    assert said == dict.fromkeys("abc", "hello there no") | {"d": "plain text", "e": "grid"}
    assert not problems and "has another text: 1" in notes[0] and "d.srt" in notes[0]
    first = read_utterances(tmp_path)[0]
    assert first.word_times == [(1, 2), (1, 2), (3, 4)] and first.speaker == "ann"
    assert [p.speaker for p in first.passages] == [None, "a-BOB"]
    assert read(tmp_path / "ann/a.srt")[0] == {"a": "hello there no"}


def test_a_bad_file_is_a_problem_unless_it_may_be_skipped(tmp_path):
    files = {"a.wav": 1, "a.srt": SRT, "b.wav": 1, "b.srt": "<html>", "c.wav": 1}
    tree(tmp_path, files | {"d.wav": 1, "d.en.srt": SRT, "d.de.srt": SRT})
    said, _, problems = read(tmp_path)
    assert [*said] == ["a"] and len(problems) == 3
    assert "b.srt:1: holds no subtitles" in problems[0] and "several texts" in problems[1]
    said, notes, problems = read(tmp_path, may_skip=True)
    assert [*said] == ["a"] and not problems and sum("Left out" in note for note in notes) == 3
    (tmp_path / "a.srt").write_text("")
    with pytest.raises(InputError, match=r"a.srt:1: holds no subtitles"):
        read_utterances(tmp_path)


def test_cues_past_the_end_are_left_out_unless_all_are(tmp_path):
    tree(tmp_path, {"a.wav": 1, "a.srt": SRT.replace("00:03,0 --> 00", "09:03,0 --> 09")})
    said, notes, _ = read(tmp_path)
    assert said == {"a": "hello there"} and "a.srt:6: 1 passages start after the end" in notes[-1]
    tree(tmp_path, {"a.srt": "10:00:01,000 --> 10:00:02,000\nlate\n"})
    (found,) = read_utterances(tmp_path)
    assert found.words == ("late",) and found.word_times is None


def test_an_stm_file_names_recordings_and_channels(tmp_path):
    stm = "call B bob 2 3 yes\ncall A ann 1 2 hello\ntalk 2 eve 3 4 last\ntalk 2 eve 1 2 first\n"
    tree(tmp_path, {"sph/call.wav": 2, "sph/talk.wav": 1, "stm/all.stm": stm})
    for path in (tmp_path, tmp_path / "stm/all.stm"):
        assert {(u.id, u.audio.channel, u.speaker, u.words) for u in read_utterances(path)} == {
            ("call-0", 0, "ann", ("hello",)),
            ("call-1", 1, "bob", ("yes",)),
            ("talk", None, "eve", ("first", "last")),
        }
    (tmp_path / "sph/talk.wav").unlink()
    assert read(tmp_path)[2] == [f"{tmp_path}/stm/all.stm:3: no one recording is named 'talk'"]
