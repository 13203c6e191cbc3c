import gzip
import unicodedata
from pathlib import Path

import layouts
import numpy as np
import pytest
import soundfile
from fuzzing import fuzz
from layouts import (
    ITEMS,
    recording,
    supervision,
    write_audio,
    write_json_lines,
    write_layout,
    write_lines,
    write_mlf,
    write_parameters,
)

from asrstruct.audio.reader import AudioSource, read_audio
from asrstruct.corpora import custom
from asrstruct.corpora.custom import read_utterances
from asrstruct.data.feature_store import fingerprint
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.errors import InputError


def manifest(path):
    return [(u.id, u.audio, u.speaker, " ".join(u.words)) for u in read_utterances(path)]


def expected(folder):
    return [(i.id, AudioSource(str(folder / "clips" / i.path)), i.speaker, i.text) for i in ITEMS]


def spans(path):
    return [(u.id, u.audio.start, u.audio.end) for u in read_utterances(path)]


def problems_of(path):
    with pytest.raises(InputError) as raised:
        read_utterances(path)
    return raised.value.problems


def words_of(path):
    return [" ".join(u.words) for u in read_utterances(path)]


@pytest.fixture
def folder(tmp_path):
    for name in ("a.wav", "b.wav"):
        write_audio(tmp_path / name, 2.0)
    return tmp_path


@pytest.mark.parametrize("writer", layouts.WRITERS)
def test_every_layout_gives_the_same_manifest(tmp_path, writer):
    path = write_layout(tmp_path, writer)
    assert manifest(path) == expected(tmp_path)
    assert manifest(path if path.is_dir() else path.parent) == expected(tmp_path)
    corpus = custom.prepare(tmp_path, train=path, test=path)
    assert ([u.id for u in corpus.dev], corpus.sample_rate) == (["zoé-2"], 8000)


@pytest.mark.parametrize("writer", layouts.WRITERS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_as_people_save_it(tmp_path, writer, encoding):
    path = write_layout(tmp_path, writer)
    for file in tmp_path.rglob("*"):
        if file.is_file() and file.suffix not in (".wav", ".flac", ".gz"):
            text = file.read_text("utf-8-sig").replace("\n", " \r\n\r\n")
            text = text if encoding == "cp1252" else unicodedata.normalize("NFD", text)
            file.write_bytes(text.encode(encoding))
    assert manifest(path) == expected(tmp_path)


@pytest.mark.parametrize("writer", layouts.WRITERS)
def test_fuzzed(tmp_path, writer):
    path = write_layout(tmp_path, writer)
    lists = [f for f in sorted(tmp_path.rglob("*")) if f.is_file() and "_b" not in f.name]
    for file in [file for file in lists if file.suffix not in (".wav", ".flac")][:3]:
        if file.suffix == ".gz":  # the content tells, and damage would end at the checksum
            file.write_bytes(gzip.decompress(file.read_bytes()))
        assert fuzz(file, lambda _: read_utterances(path), rounds=30)["refused"]


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("x.csv", ["File,Text,Start,End", "a.wav,one,0.5,1", "a.wav,two,1,2.0"]),
        ("x.csv", ["sep=;", "wav;text;start (s);end (s)", "a.wav;one;0,5;1", ";;;", "a;two;1;"]),
        ("x.txt", ["path|words|start_ms|duration_ms", "a.wav|one|500|500", "a.wav|two|1000|995"]),
        ("x.tsv", ["\tpath\ttext\tbegin\tstop", "0\ta.wav\t1\t0:00.5\t0:00:01", "1\ta.wav\t2\t1"]),
        (
            "x.jsonl",
            [
                '{"audio_filepath": "a.wav", "text": "one", "offset": 0.5, "duration": 0.5}',
                '{"audio_filepath": "a.wav", "text": "two", "offset": 1, "duration": 1}',
            ],
        ),
    ],
)
def test_segments(folder, name, lines):
    assert spans(write_lines(folder / name, lines)) == [
        ("a-00000500", 0.5, 1.0),
        ("a-00001000", 1.0, None),
    ]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["name,words", "c,yes"], "x.csv: no header names a column of audio"),
        (["path,text", "a.wav,yes, no"], "x.csv:2: has 3 cells, but the table has 2"),
        (["path,text", "a.wav,yes", "a.wav,no"], "x.csv:3: duplicate id"),
        (["path,text", "c.wav,yes"], "c.wav: no such audio file"),
        (["path,text,start,end", "a.wav,yes,soon,1"], "x.csv:2: the start must be in seconds"),
        (["path,text,start,end", "a.wav,yes,0,90"], "x.csv:2: segment 'a' (0 to 90 s) runs past"),
        (["path,text"], "x.csv: holds no utterances"),
        (["path,text", "a.wav," + "y" * 200000], "x.csv:2: longer than the limit"),
        (['{"audio_filepath": "a.wav"}'], "x.csv:1: 'text' is missing"),
        (['{"audio_filepath": "a.wav", "text": "a", "offset": []}'], "must be a number"),
        (['{"audio_filepath": "a.wav", "text": "a"}', '{"text": '], "x.csv:2: not JSON"),
        (['{"text": ' + "[" * 100000], "x.csv:1: JSON is nested deeper than the limit"),
        (['{"audio": "a.wav", "text": "' + "a " * 600000 + '"}'], "within the limit of 1,000,000"),
        (["path,text", "a/" * 3000 + "a.wav,yes"], "x.csv:2: a path may have at most"),
        (["a.wav a.mfc"], "names several files"),
        (["a.wav"], "no MLF beside this script"),
    ],
)
def test_a_bad_list_is_one_problem_with_its_cause(folder, lines, cause):
    (problem,) = problems_of(write_lines(folder / "x.csv", lines))
    assert cause in problem


def test_an_open_quote_swallows_no_row(folder):
    table = write_lines(folder / "x.csv", ["path,text", 'a.wav,"yes', 'b.wav,no"'])
    assert words_of(table) == ["yes", "no"]


def test_a_table_without_a_header(folder):
    assert words_of(write_lines(folder / "x", ["a.wav\tyes", "b.wav\tno"])) == ["yes", "no"]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.lab", "1 2 3", "1 2 3"),
        ("a.lab", "sil\nYES\nsp\nNO", "YES NO"),
        ("a.lab", "0 100000 y -3.5 yes\n100000 900000 s -2.0\n///\n0 900000 no", "yes"),
        ("a.txt", "0 46797 She had it.", "she had it"),
        ("a.TXT", "0.0\t0.5\tgood day\n0.5\t0.9\tsir", "good day sir"),
        ("a.txt", "¿Qué? 'Tis 3.5%, well-known th- [NOISE], <unk>", None),
    ],
)
def test_label_files(tmp_path, name, content, words):
    write_audio(tmp_path / "a.wav")
    write_lines(tmp_path / name, [content])
    assert words_of(tmp_path) == [words or "qué tis 3.5% well-known th- [NOISE] <unk>"]


def test_the_lexicon_keeps_its_own_spellings_in_any_case(folder):
    table = write_lines(folder / "x.csv", ["path,text", "a.wav,Get 'em in.", "b.wav,Mr. Get"])
    lexicon = write_lines(folder / "lexicon", ["GET G", "'EM M", "IN N", "IN. CH", "MR. R"])
    corpus = custom.prepare(folder, train=table, test=table, lexicon=lexicon)
    assert [u.words for u in corpus.test["test"]] == [("get", "'em", "in"), ("mr.", "get")]
    assert "'Get 'em in.' became 'get 'em in'" in corpus.notes[0]


def test_nothing_in_a_folder_is_dropped_silently(folder):
    for name in ("a.txt", "README.txt"):
        write_lines(folder / name, ["yes"])
    assert problems_of(folder) == [f"{folder}/b.wav: has no transcript, b.txt or .lab"]
    (folder / "text").mkdir()
    write_lines(folder / "text/b.txt", ["no"])
    corpus = custom.prepare(folder, train=folder, test=folder)
    assert [u.words for u in corpus.test["test"]] == [("yes",), ("no",)]
    assert "without a recording: 1" in corpus.notes[0] and "README.txt" in corpus.notes[0]
    write_audio(folder / "a.flac")
    assert [u.id for u in read_utterances(folder)] == ["a.flac", "a.wav", "b"]


def test_several_lists_are_not_guessed_between(folder):
    for name in ("train.tsv", "test.tsv"):
        write_lines(folder / name, ["path\tsentence", "a.wav\tyes"])
    assert "several lists (test.tsv, train.tsv)" in problems_of(folder)[0]
    script = write_lines(folder / "x.scp", ["a.wav"])
    write_mlf(folder / "phones.mlf", {"a": "y eh s"})
    words = write_mlf(folder / "words.mlf", {"A": "yes", "other": "no"})
    assert "(phones.mlf, words.mlf)" in problems_of(script)[0]
    assert words_of(Path(f"[{script},{words}]")) == ["yes"]


def test_relative_paths_all_start_from_one_place(folder, monkeypatch):
    monkeypatch.chdir("/")
    (folder / "lists").mkdir()
    table = write_lines(folder / "lists/x.csv", ["path,text", "a.wav,yes", ".\\b.wav,no"])
    assert [u.audio.path for u in read_utterances(table)] == [f"{folder}/a.wav", f"{folder}/b.wav"]
    write_audio(folder / "lists/a.wav")
    assert "b.wav: no such audio file" in problems_of(table)[0]


def lhotse(folder, recordings, supervisions):
    write_json_lines(folder / "supervisions.jsonl", supervisions)
    return write_json_lines(folder / "recordings.jsonl", recordings)


def test_lhotse_channels(folder):
    soundfile.write(folder / "call.wav", np.full((8000, 2), [0.25, 0.5]), 8000)
    said = [supervision(f"s{n}", "r", "yes", channel=c) for n, c in enumerate([0, 1, [0, 1]])]
    utterances = read_utterances(lhotse(folder, [recording("r", "call.wav", [0, 1])], said))
    assert [read_audio(u.audio)[0].mean() for u in utterances] == [0.25, 0.5, 0.375]
    assert len({fingerprint(u.audio) for u in utterances}) == 3
    cut = {"channel": [0, 1], "supervisions": said, "recording": recording("r", "call.wav", [0, 1])}
    assert manifest(write_json_lines(folder / "cuts", [cut])) == manifest(folder)
    wrong = lhotse(folder, [recording("r", "a.wav", [0, 1])], said)
    assert "a.wav: has no channel 1" in problems_of(wrong)[0]


def test_a_lhotse_command_runs_only_when_allowed(folder, monkeypatch):
    monkeypatch.chdir(folder)
    piped = recording("r", "touch ran && cat a.wav", kind="command")
    path = lhotse(folder, [piped], [supervision("s", "r", "yes")])
    assert "allow_pipes" in problems_of(path)[0] and not (folder / "ran").exists()
    assert read_utterances(path, ReadingOptions(allow_pipes=True))[0].audio.end == 1
    assert (folder / "ran").exists()


@pytest.mark.parametrize(
    ("audio", "cause"),
    [
        (recording("r", "s3://a/a.wav", kind="url"), "only 'file' and 'command' are read"),
        (recording("r", "a.wav", transforms=[{"name": "Speed"}]), "the transform Speed"),
        (recording("r", "a.wav", channels=[1]), "has no channel 0"),
        (recording("q", "a.wav"), "'r' is not among the recordings"),
    ],
)
def test_what_lhotse_alone_can_read(folder, audio, cause):
    (problem,) = problems_of(lhotse(folder, [audio], [supervision("s", "r", "yes")]))
    assert cause in problem


def test_supervisions_are_timed_from_their_cut(folder):
    def window(start):
        said = [supervision("s", "r", "yes", 0.75 - start, 0.5)]
        return {"start": start, "supervisions": said, "recording": recording("r", "a.wav")}

    padded = {"tracks": [{"cut": window(1)}, {"cut": {"id": "p"}, "type": "PaddingCut"}]}
    assert spans(write_json_lines(folder / "c", [window(0.5), padded])) == [("s", 0.75, 1.25)]
    mixed = {"tracks": [{"cut": window(0)}, {"cut": window(1)}]}
    assert "a mix of several cuts" in problems_of(write_json_lines(folder / "c", [mixed]))[0]


def test_htk_waveforms_are_audio(tmp_path):
    soundfile.write(tmp_path / "a.htk", np.full(16000, 0.1), 16000, "PCM_16", format="HTK")
    write_lines(tmp_path / "a.lab", ["yes"])
    assert spans(write_lines(tmp_path / "x.scp", ["a.htk[1600,7999]"])) == [("a", 0.1, 0.5)]


def test_features_must_be_of_one_kind(folder):
    write_parameters(folder / "a.mfc", np.ones((50, 13)))
    write_parameters(folder / "b.mfc", np.ones((50, 13)), layouts.MFCC_E)
    write_mlf(folder / "x.mlf", {"a": "yes", "b": "no", "c": "no"})
    train = write_lines(folder / "train.scp", ["a.mfc", "b.mfc"])
    test = write_lines(folder / "test.scp", ["c=a.wav"])
    with pytest.raises(InputError) as raised:
        custom.prepare(folder, train=train, test=test, sample_rate=8000)
    causes = [
        "train.scp:2: holds MFCC_E (13",
        "test.scp:1: holds audio",
        "sample_rate is for audio",
    ]
    assert all(c in p for c, p in zip(causes, raised.value.problems, strict=True))
