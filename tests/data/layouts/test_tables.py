"""Times, channels and paths to transcripts in tables, and the options that settle doubts."""

import json
import re
import shlex

import numpy as np
import pytest
import soundfile
from fuzzing import fuzz
from layouts import write_audio, write_lines

from asrstruct.audio.reader import read_audio
from asrstruct.cli.main import parse
from asrstruct.cli.reading import reading_options
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.layouts.read import DataSet
from asrstruct.errors import InputError
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.config.instantiate import corpus_reader


@pytest.fixture
def folder(tmp_path):
    write_audio(tmp_path / "a.wav", 20.0)
    write_audio(tmp_path / "b.wav", 1.0)
    soundfile.write(tmp_path / "call.wav", np.full((8000, 2), [0.25, 0.5]), 8000)
    return tmp_path


def listed(folder, content):
    """Rows are divided by ``//``. A list of objects is JSON lines."""
    if isinstance(content, str):
        return write_lines(folder / "x.csv", content.split("//"))
    return write_lines(folder / "x.jsonl", map(json.dumps, content))


def attempt(path, options=None, needs_text=True):
    problems = []
    data = DataSet.read(
        [path], options or ReadingOptions(as_flags=True), problems, None, needs_text
    )
    return data, problems


def read(path, **options):
    data, problems = attempt(path, ReadingOptions(**options))
    assert not problems
    return data


def spans(data):
    return [(u.audio.start, u.audio.end) for u in data.utterances]


def words(data):
    return [" ".join(u.words) for u in data.utterances]


@pytest.mark.parametrize(
    ("names", "values"),
    [
        (("onset", "offset"), (0.5, 1.25)),
        (("offset", "onset", "duration"), (1.25, 0.5, 0.75)),
        (("start", "offset"), (0.5, 1.25)),
        (("offset", "duration"), (0.5, 0.75)),
        (("offset", "end"), (0.5, 1.25)),
        (("end", "duration"), (1.25, 0.75)),
        (("begin", "end", "duration"), (0.5, 1.25, 20.0)),
        (("Begin Time (s)", "End Time (s)"), (0.5, 1.25)),
        (("segmentStart", "segmentEnd"), (0.5, 1.25)),
        (("t_start", "t_stop"), ("0.5s", "1250 ms")),
        (("tmin", "tmax"), ("0,5", "1,25")),
        (("from", "to"), ("00:00:00,500", "0:01.25")),
        (("Début", "Fin"), (0.5, 1.25)),
        (("onset_ms", "offset_ms"), (500, "1,250")),
        (("start_sample", "end_sample"), (4000, 10000)),
        (("sample_start", "num_samples"), (4000, 6000)),
        (("start_sample", "end_sample", "sample_rate"), (8000, 20000, 16000)),
        (("start", "end", "start_frame", "end_frame"), (0.5, 1.25, 50, 125)),
        (("start", "stop", "duration"), (4000, 10000, 0.75)),
        (("start", "end"), (500, 1250)),
        (("start", "stop", "duration"), ("4 000", "10'000", 0.75)),
        (("start", "end", "recorded_time", "n_channels"), (0.5, 1.25, "2024-01-31 10:00", 1)),
        (("start", "end", "channels", "from"), (0.5, 1.25, 1, "en")),
    ],
)
@pytest.mark.parametrize("is_json", [False, True])
def test_times_under_any_usual_name(folder, names, values, is_json):
    entry = {"path": "a.wav", "text": "one"} | dict(zip(names, values, strict=True))
    table = "//".join(";".join(map(str, row)) for row in (entry, entry.values()))
    path = listed(folder, [entry] if is_json else table)
    assert spans(read(path)) == spans(attempt(path, needs_text=False)[0]) == [(0.5, 1.25)]


def test_whole_numbers_are_seconds_if_they_fit_and_else_a_note_gives_the_unit(folder):
    data = read(listed(folder, "path,text,start,end//a.wav,one,1,3//a.wav,two,3,-1"))
    assert spans(data) == [(1, 3), (3, None)] and not data.notes
    data = read(listed(folder, "path,text,start,end//a.wav,one,8000.0,24000.0"))
    assert spans(data) == [(1, 3)] and "read as samples" in data.notes[0]


def test_a_duration_alone_is_the_length_of_the_file(folder):
    for length in ("1.0", "1000", "8000", "unknown"):
        data = read(listed(folder, f"path,text,duration//b.wav,one,{length}"))
        assert spans(data) == [(0, None)] and not data.notes
    data = read(listed(folder, "path,text,duration//a.wav,one,2.5"))
    assert spans(data) == [(0, None)] and "not that of the recording" in data.notes[0]
    assert spans(read(listed(folder, [{"audio": "a.wav", "text": "a", "duration": 2}]))) == [(0, 2)]


DOUBTS = [
    ("path,text,t0,t1//a.wav,one,0.5,1.25", "looks like times in 't0', 't1'", (0.5, 1.25)),
    ("path,text,word_start//a.wav,one,0.5", "looks like times", (0.5, None)),
    ("path,text,when//a.wav,one,0:00.5", "looks like times", (0.5, None)),
    ([{"audio": "a.wav", "text": "one", "cue_in": 0.5}], "looks like times", (0.5, None)),
    ("path,text,start,begin//a.wav,one,3,0.5", "looks like times in 'begin'", (0.5, None)),
    ([{"audio": "a.wav", "text": "one", "at": {"start": 0.5}}], "'at_start'", (0.5, None)),
    ("path,text,track//call.wav,one,1", "looks like channels", (0, None)),
    ("path,text,channel//b.wav,one,BBC One", "not a channel", (0, None)),
    ("path,text,channel//b.wav,one,B", "has no channel B", (0, None)),
    ("path,text,start,end//a.wav,one,4000,8000", "both milliseconds and samples", (4, 8)),
    ("path,text,start_frame,end_frame//a.wav,one,4000,8000", "how long a frame", (0.5, 1)),
    ("file_name,caption//a.wav,one", "no column is named as transcripts", (0, None)),
    ("clean,noisy,text//a.wav,b.wav,one", "several columns name recordings", (0, None)),
]


@pytest.mark.parametrize(("content", "cause", "span"), DOUBTS)
def test_a_doubt_names_its_cause_and_an_option_that_settles_it(folder, content, cause, span):
    (problem,) = attempt(path := listed(folder, content))[1]
    assert cause in problem
    advice = shlex.split(re.search(r"--[a-z-]+ [^\s]*[^\s,]", problem)[0])
    for command in (["align", "M", "D"], ["transcribe", "M", "D"], ["adapt", "M", "D", "OUT"]):
        data, problems = attempt(path, reading_options(parse([*command, *advice])))
        assert (spans(data), words(data), problems) == ([span], ["one"], [])


def test_train_and_check_take_the_keys_that_they_advise(folder):
    path = listed(folder, "path,text,Cue In,Cue Out//a.wav,one,0.5,1.25//a.wav,two,2,3")

    def prepare(*keys):
        sets = [f"corpus.{name}={path}" for name in ("train", "dev", "test")]
        return corpus_reader(compose_config(["recipe=custom", *sets, *keys]))(folder)

    with pytest.raises(InputError) as raised:
        prepare()
    advice = shlex.split(re.search(r"corpus.columns='[^']*'", str(raised.value))[0])
    corpus = prepare(*advice, "corpus.time_unit=0.5", "corpus.tier=1", "corpus.first_channel=1")
    assert [(u.audio.start, u.audio.end) for u in corpus.train] == [(0.25, 0.625), (1, 1.5)]
    assert [note.split()[0] for note in corpus.notes if "no effect" in note] == [
        "corpus.tier",
        "corpus.first_channel",
    ]


@pytest.mark.parametrize(
    "options",
    [{"columns": "t0"}, {"columns": "t0:begin"}, {"time_unit": "-1"}, {"first_channel": 2}],
)
def test_a_bad_option(options):
    with pytest.raises(InputError, match=f"corpus.{next(iter(options))}"):
        ReadingOptions(**options)


def test_times_far_past_the_end_advise_a_unit(folder):
    (problem,) = attempt(listed(folder, "path,text,start,end//b.wav,one,100.5,900.5"))[1]
    assert "runs past" in problem and "--time-unit" in problem


def test_times_that_may_be_damaged(folder):
    (problem,) = attempt(listed(folder, "path;text;start_ms;end_ms//a.wav;one;1.500;2.500"))[1]
    assert "x.csv:2: from 0.0015 to 0.0025 s is too short" in problem
    data = read(listed(folder, "path,text,start,end//a.wav,one,,1.5"))
    assert spans(data) == [(0, 1.5)] and "has an end but no start" in data.notes[0]


def test_both_times_in_one_cell_are_not_ignored(folder):
    for content in ("path,text,part//a.wav,a,0.5-1.0", [{"path": "a.wav", "part": [0.5, 1.0]}]):
        assert "looks like times" in attempt(listed(folder, content), needs_text=False)[1][0]


def test_a_quoted_tab_is_text(folder):
    assert words(read(listed(folder, 'path\ttext\tage//a.wav\t"one\ttwo"\t'))) == ["one two"]


def levels(data):
    return [read_audio(u.audio)[0].mean() for u in data.utterances]


@pytest.mark.parametrize("pair", ["0 1", "1 2", "A B", "left Right", "ch1 ch2", "0.0 1.0"])
def test_the_channels_of_a_table(folder, pair):
    rows = "".join(f"//call.wav,{name},yes" for name in [*pair.split(), ""])
    data = read(listed(folder, f"path,channel,text{rows}"))
    assert levels(data) == [0.25, 0.5, 0.375]
    assert [u.id for u in data.utterances] == ["call-0", "call-1", "call"]


def test_channel_1_alone_is_the_second_with_a_note(folder):
    data = read(path := listed(folder, "path,channel,text//call.wav,1,yes"))
    assert levels(data) == [0.5] and "corpus.first_channel=1" in data.notes[0]
    assert levels(read(path, first_channel=1)) == [0.25]
    assert not read(listed(folder, "path,channel,text//b.wav,1,yes")).notes


@pytest.mark.parametrize(
    ("value", "level"), [(1, 0.5), ([0], 0.25), ([0, 1], 0.375), ("average", 0.375)]
)
def test_nemos_channel_selector(folder, value, level):
    entry = {"audio_filepath": "call.wav", "text": "yes", "channel_selector": value}
    assert levels(read(listed(folder, [entry]))) == [level]


def test_the_channels_of_kaldis_segments(folder):
    write_lines(folder / "wav.scp", ["r call.wav", "spare missing.wav", "piped false |"])
    write_lines(folder / "text", ["u yes", "v no", "w no"])
    write_lines(folder / "segments", ["u r 0 1 1", "v r 0 0.5 A", "w r 0 -1"])
    data = read(folder)
    assert levels(data) == [0.5, 0.25, 0.375] and "left out: 2, first 'spare'" in data.notes[0]
    write_lines(folder / "segments", ["u r 0 1 2", "v r 0 0.5 1", "w r 0 -1"])
    assert "has no channel 2" in attempt(folder)[1][0]
    assert levels(read(folder, first_channel=1)) == [0.5, 0.25, 0.375]


@pytest.mark.parametrize(
    "content",
    [
        "a.wav,t/a.txt//b.wav,t/b c.lab",
        "wav,transcript//a.wav,t/a.txt//b.wav,t/b c.lab",
        "audio_path\ttranscript_path//a.wav\tt/a.txt//b.wav\tt/b c.lab",
        [{"audio": "a.wav", "text_filepath": "t/a.txt"}, {"audio": "b.wav", "text": "two"}],
        [{"samples": [{"wav_path": f"{n[0]}.wav", "txt": f"t/{n}"} for n in ("a.txt", "b c.lab")]}],
    ],
)
def test_a_column_of_paths_to_transcripts(folder, content):
    (folder / "t").mkdir()
    write_lines(folder / "t/a.txt", ["One,", "one."])
    write_lines(folder / "t/b c.lab", ["two"])
    path = listed(folder, content)
    assert words(read(path)) == ["one one", "two"]
    (folder / "t/a.txt").unlink()
    (problem,) = attempt(path)[1]
    assert problem.startswith(f"{path}:") and "t/a.txt: no such file" in problem


def test_a_sentence_may_end_in_the_name_of_a_file(folder):
    assert words(read(listed(folder, "a.wav,open notes.txt"))) == ["open notes.txt"]


@pytest.mark.parametrize("content", ["a.wav,Yes, please//b.wav,no", "a.wav,Yes, please"])
def test_an_unquoted_comma_is_named(folder, content):
    (problem,) = attempt(listed(folder, content))[1]
    assert "x.csv:1: has 3 cells" in problem and "unquoted comma" in problem


def test_the_columns_of_a_table_without_a_header_go_by_number(folder):
    path = listed(folder, "a.wav,0.5,1.25,one")
    assert "--columns 2:ROLE,3:ROLE,4:text" in attempt(path)[1][0]
    assert spans(read(path, columns="2:start,3:end")) == [(0.5, 1.25)]


@pytest.mark.parametrize(
    "content",
    [
        "id,file,onset,offset_ms,channel,text//u,call.wav,0:00.5,900,1,one//v,b.wav,0,800,A,two",
        "ID,duration,wav,start,stop,wrd//u,0.5,$data_root/b.wav,800,4800,one",
        'a|"1, he said|"one, he said//b|2|two',
        [{"u": {"wav": {"file": "{root}/b.wav", "start": 8, "stop": 4000}, "words": "a"}}],
        [{"audio": "call.wav", "channel_selector": [1], "segments": [{"end": 0.5, "text": "a"}]}],
    ],
)
def test_fuzzed(folder, content):
    path = listed(folder, content)
    assert read(path).utterances
    assert fuzz(path, attempt, rounds=60)["read"]
