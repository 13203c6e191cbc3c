"""``asrstruct transcribe``, on a stored model of tones that has a first pass."""

import io
import json
import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import soundfile
from runs import call
from toys import RATE, speak, write_tone_folder

from asrstruct.cli.main import main
from asrstruct.lattice import nbest, read_lattices
from asrstruct.lm.arpa_writer import write_arpa
from asrstruct.recognizer import Recognizer
from asrstruct.search import estimate_ngram
from asrstruct.system.transcriber import Transcriber

STORED = Path(__file__).parents[1] / "stored"
MODEL = STORED / "model-3"


@pytest.fixture
def said(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_tone_folder(tmp_path / "data", 3, 1, speakers=2)


def printed(*arguments, model=MODEL):
    status, out, err = call("transcribe", model, *arguments)
    assert status == 0, err
    return out


def text(said):
    return "".join(f"{key} {' '.join(words)}\n" for key, words in said.items())


def test_a_folder_is_read_with_or_without_its_lists(said):
    assert printed("data") == text(said)
    for name in ("text", "utt2spk", "wav.scp"):
        Path("data", name).unlink()
        assert printed("data") == text(said)


def test_each_speakers_readable_utterances_are_adapted_to_together(said, monkeypatch):
    adapt, heard = Transcriber.adapted, []

    def noted(transcriber, pieces):
        heard.append(len(pieces := [*pieces]))
        return adapt(transcriber, pieces)

    monkeypatch.setattr(Transcriber, "adapted", noted)
    files, adaptive = sorted(Path("data").glob("*.wav")), STORED / "run-1-graph"
    assert printed("data") == printed(*files, model=adaptive) == text(said) and not heard
    assert printed("data", model=adaptive) == text(said) and heard == [2, 1]
    files[0].write_text("not audio")
    status, out, _ = call("transcribe", adaptive, *files, "--utt2spk", "data/utt2spk")
    assert (status, out.count("\n"), heard[2:]) == (1, 2, [1, 1])


def test_the_formats_agree_and_are_what_python_gives(said):
    transcript = Recognizer.load(MODEL).recognize("data/data2.wav")
    assert transcript.text.split() == said["data2"]
    for format in ("text", "ctm", "srt", "vtt"):
        assert printed("data/data2.wav", "--format", format) == transcript.formatted(
            format, "data2"
        )
    assert printed("data/data2.wav", "--ctm") == transcript.formatted("ctm", "data2")
    found = json.loads(printed("data/data2.wav", "--format", "json"))
    assert found == json.loads(transcript.formatted("json", "data2")) | {"audio": "data/data2.wav"}
    for entry, word in zip(found["words"], transcript.words, strict=True):
        assert entry == pytest.approx(word._asdict(), abs=1e-3)


def test_segments_are_timed_from_their_start_but_subtitles_from_the_recordings(said):
    first, second = (soundfile.read(f"data/data{n}.wav")[0] for n in (0, 1))
    samples = np.concatenate([np.zeros(RATE), np.resize(first, 4 * RATE), second])
    soundfile.write("talk.wav", np.stack([samples, samples], 1), RATE)
    rows = f"late,talk.wav,ann,5,\nearly,talk.wav,bob,1,{1 + len(first) / RATE}\n"
    Path("list.csv").write_text(f"id,path,speaker,start,end\n{rows}")
    late, early = map(json.loads, printed("list.csv", "--format", "json").splitlines())
    assert (late["id"], late["speaker"], late["offset"]) == ("late", "ann", 5)
    assert (early["text"].split(), late["text"].split()) == (said["data0"], said["data1"])
    assert early["duration"] == pytest.approx(len(first) / RATE) and late["words"][0]["start"] < 0.3
    assert printed("list.csv", "data/data2.wav", "--format", "vtt", "-o", "out") == ""
    assert sorted(path.name for path in Path("out").iterdir()) == ["data2.vtt", "talk.vtt"]
    _, one, two, _ = Path("out/talk.vtt").read_text().split("\n\n")
    assert one.startswith(f"00:00:0{1 + early['words'][0]['start']:.3f} --> ")
    assert two.startswith("00:00:05.") and two.endswith(f"\n{late['text']}")


def test_one_stem_twice_and_a_bad_file(said):
    for folder in ("a", "b"):
        Path(folder).mkdir()
    shutil.copy("data/data0.wav", "a/x.wav")
    shutil.copy("data/data1.wav", "b/x.wav")
    Path("a/bad.wav").write_text("not audio")
    expected = text({"a-x": said["data0"], "b-x": said["data1"]})
    for inputs in (["a/bad.wav", "a/x.wav", "b/x.wav"], ["a", "b"]):
        status, out, err = call("transcribe", MODEL, *inputs, "--write-lattices", "lattices")
        assert (status, out) == (1, expected) and err.count("bad.wav") == err.count("\n") == 1
        assert sorted(path.name for path in Path("lattices").iterdir()) == [
            "a-x.slf.gz",
            "b-x.slf.gz",
        ]


def test_nbest_lists_are_the_lattices_best_sequences(said):
    run = partial(printed, "data/data2.wav", model=STORED / "model-1")
    lines = [line.split() for line in run("--nbest", 3, "--write-lattices", "out").splitlines()]
    assert len(lines) == 3 and lines[0][3:] == run().split()[1:]
    for rank, path in enumerate(nbest(*read_lattices("out"), 3), 1):
        key, place, score, *words = lines[rank - 1]
        assert (key, place, words) == ("data2", str(rank), [*path.words])
        assert float(score) == pytest.approx(path.weight, abs=0.01)
    listed = json.loads(run("--nbest", 3, "--format", "json"))["nbest"]
    assert listed == [{"text": " ".join(line[3:]), "score": float(line[2])} for line in lines]


def test_another_language_model_says_what_it_lacks_and_changes_the_words(said):
    lm = estimate_ngram([["UP", "down", "sideways"]], 2)
    write_arpa(Path("lm.arpa"), lm)
    Path("never.arpa").write_text(
        "\\data\\\nngram 1=5\n\\1-grams:\n-99 <s>\n-1 </s>\n-1 up\n-1 down\n-99 high\n\\end\\\n"
    )
    status, out, err = call("transcribe", MODEL, "data", "--lm", "lm.arpa")
    assert status == 0 and "lacks 1 of the model's 3 words, such as 'high'" in err
    assert "'sideways', cannot join" in err and "through neural_lm" in err
    assert "high" in text(said) and "high" not in printed("data", "--lm", "never.arpa")
    write_arpa(Path("lm.arpa"), estimate_ngram([["other", "words"]], 2))
    status, out, err = call("transcribe", MODEL, "data", "--lm", "lm.arpa")
    assert (status, out) == (1, "") and "lm.arpa: has none of the model's words" in err


def test_hotwords_need_a_first_pass_and_some_words(said):
    Path("hot.txt").write_text("up\n")
    status, _, err = call("transcribe", STORED / "model-1", "data", "--hotwords", "hot.txt")
    assert status == 1 and "need a model with a first pass" in err
    Path("hot.txt").write_text("# none\n")
    assert "lists no hotwords" in call("transcribe", MODEL, "data", "--hotwords", "hot.txt")[2]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--words words.txt", "needs --lattices"),
        ("--frame-shift 0.03", "needs --lattices"),
        ("--ctm --format json", "cannot go with"),
        ("--nbest 2 --format srt", "cannot hold --nbest"),
        ("--nbest 2 --consensus", "--format json gives both"),
        ("--format srt", "there are 3; name a folder"),
        ("-o data/text", "data/text: is a file"),
        ("--lm data/text", "not an ARPA"),
        ("--hotwords lost.txt", "lost.txt"),
    ],
)
def test_no_flag_is_ignored(said, flags, cause):
    status, out, err = call("transcribe", MODEL, "data", *flags.split())
    assert (status, out) == (1, "") and cause in err


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_bar_moves_within_a_long_recording_on_a_terminal_only(
    tmp_path, monkeypatch, capsys, is_terminal
):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    word = speak(["up", "down"], np.random.default_rng(0), noise=0.001)
    pause = 0.001 * np.random.default_rng(1).standard_normal(16 * RATE)
    soundfile.write(tmp_path / "long.wav", np.concatenate([pause, word, pause]), RATE)
    monkeypatch.setattr("asrstruct.cli.speech_progress._QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", err := Stream())
    monkeypatch.setenv("TERM", "xterm")
    assert main(["transcribe", str(MODEL), str(tmp_path / "long.wav")]) == 0
    assert capsys.readouterr().out.startswith("long ")
    assert ("transcribing" in err.getvalue()) == (" 48%" in err.getvalue()) == is_terminal
