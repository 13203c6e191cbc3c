import pytest

from asrstruct.data.layouts.kaldi import read_kaldi_folder
from asrstruct.errors import InputError


def write(folder, scp, text, **others):
    for name, content in {"wav.scp": scp, "text": text, **others}.items():
        (folder / name).write_text(content, encoding="utf-8")
    return folder


def test_paths_pipes_and_speakers(tmp_path):
    scp = 'a my audio/a.wav\nb\t/data/b.wav\nc "c d.wav"\nd sox d.mp3 -t wav - |\n'
    write(tmp_path, scp, "a one  two\nb\nc x\nd y\n", utt2spk="a s\nb s\nc t\nd t\n")
    folder = read_kaldi_folder(tmp_path)
    assert [(r.location, r.pipe) for r in folder.recordings.values()] == [
        (str(tmp_path / "my audio/a.wav"), False),
        ("/data/b.wav", False),
        (str(tmp_path / "c d.wav"), False),
        ("sox d.mp3 -t wav -", True),
    ]
    assert folder.transcripts["a"].words == ("one", "two")
    assert folder.transcripts["b"].words == ()
    assert folder.transcripts["c"].speaker == "t"
    assert (folder.segments["a"].start, folder.segments["a"].end) == (0, None)


def test_a_file_from_windows(tmp_path):
    write(tmp_path, "\ufeffa a.wav\r\n\r\n", "")
    (tmp_path / "text").write_text("a café\r\n", encoding="utf-16")
    assert read_kaldi_folder(tmp_path).transcripts["a"].words == ("café",)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("u r 1", "has 3 fields"),
        ("u r 0,5 1,5", "needs times in seconds"),
        ("u r 0 nan", "needs times in seconds"),
        ("u r -1 2", "negative time"),
        ("u r 2 2", "not after its start"),
        ("u q 0 1", "recording 'q' is not in wav.scp"),
    ],
)
def test_a_bad_segment_is_reported_once(tmp_path, line, cause):
    write(tmp_path, "r r.wav\n", "ok a\nu b\n", segments=f"ok r 0.5 -1\n{line}\n")
    problems = []
    folder = read_kaldi_folder(tmp_path, problems)
    (problem,) = problems
    assert problem.startswith(f"{tmp_path / 'segments'}:2: ") and cause in problem
    assert [(s.id, s.start, s.end) for s in folder.segments.values()] == [("ok", 0.5, None)]


def test_files_that_disagree(tmp_path):
    write(tmp_path, "a a.wav\nb\nc c.wav\n", "a x\nb x\n\na y\nd x\n", utt2spk="b s t\n")
    with pytest.raises(InputError) as raised:
        read_kaldi_folder(tmp_path)
    assert sorted(p.replace(f"{tmp_path}/", "") for p in raised.value.problems) == [
        "text:1: 'a' has no speaker in utt2spk",
        "text:4: duplicate id 'a', first at text:1",
        "text:5: 'd' has a transcript but no audio in wav.scp",
        "utt2spk:1: expected an utterance id and one speaker id",
        "wav.scp:2: expected an id and an audio file, found only 'b'",
        "wav.scp:3: 'c' has audio but no transcript in text",
    ]


def test_a_missing_file_is_one_problem_not_one_for_each_line(tmp_path):
    (tmp_path / "wav.scp").write_text("a a.wav\nb b.wav\n")
    problems = []
    read_kaldi_folder(tmp_path, problems)
    assert problems == [f"{tmp_path / 'text'}: no such file"]


def test_a_file_name_in_decomposed_unicode(tmp_path):
    (tmp_path / "cafe\u0301.wav").touch()
    folder = read_kaldi_folder(write(tmp_path, "a cafe\u0301.wav\n", "a x\n"))
    assert (tmp_path / folder.recordings["a"].location).exists()


def test_files_from_a_spreadsheet(tmp_path):
    (tmp_path / "WAV.SCP").write_text("a;my a.wav\n")
    (tmp_path / "text.txt").write_text('a;"one two";\n;;\n')
    folder = read_kaldi_folder(tmp_path)
    assert folder.recordings["a"].location == str(tmp_path / "my a.wav")
    assert folder.transcripts["a"].words == ("one", "two")
