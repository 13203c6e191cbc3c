"""``asrstruct align`` on tones whose text is rough, and what it writes."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from runs import call
from toys import RATE, TONES, speak

from asrstruct.recognizer import Recognizer
from asrstruct.text.timed.subtitle_reader import read_subtitles

STORED = Path(__file__).parents[1] / "stored"
MODEL = STORED / "run-1-report"


def write(folder, name, parts, text):
    """``parts`` are lists of words, or seconds of noise. Gives the time at which each ends."""
    rng = np.random.default_rng(0)
    sounds = [
        speak(part, rng) if isinstance(part, list) else rng.normal(0, 0.01, part * RATE)
        for part in parts
    ]
    soundfile.write(folder / f"{name}.wav", np.concatenate(sounds), RATE)
    (folder / f"{name}.txt").write_text(text, encoding="utf-8")
    return np.cumsum([*map(len, sounds)]) / RATE


def aligned(folder, model=MODEL):
    status, out, err = call("align", model, folder, "--format", "json")
    assert status == 0, err
    return json.loads(out), err


@pytest.mark.parametrize("seconds", [20, 40])
def test_noise_before_the_speech_holds_no_word(tmp_path, seconds):
    _, end = write(tmp_path, "a", [seconds, ["up", "high"]], "up high")
    found, _ = aligned(tmp_path)
    assert all(seconds <= w["start"] < w["end"] <= end for w in found["words"])
    assert len(found["words"]) == 2 and not found["stretches"]


@pytest.mark.parametrize("model", ["run-1-report", "run-1-graph"])
def test_a_long_recording_with_speech_that_the_text_lacks(tmp_path, model):
    rng = np.random.default_rng(1)
    said = [[str(word) for word in rng.choice([*TONES], 10)] for _ in range(24)]
    text = " ".join(word for words in said[:10] + said[13:] for word in words)
    ends = write(tmp_path, "a", said, text)
    found, err = aligned(tmp_path, STORED / model)
    sentences = np.searchsorted(ends, [(w["start"] + w["end"]) / 2 for w in found["words"]])
    assert ends[-1] > 60
    assert np.mean(sentences == np.repeat([*range(10), *range(13, 24)], 10)) > 0.98
    (stretch,) = found["stretches"]
    assert [stretch["start"], stretch["end"]] == pytest.approx(ends[[9, 12]], abs=1.0)
    assert stretch["kind"] == "no_text" and "this speech is not in the text" in err


def test_every_format_keeps_the_words_as_written(tmp_path):
    (data := tmp_path / "data").mkdir()
    written = ['"Up,', "-->", "<b>", "high-down", "8", "UP!"]
    write(data, "a", [["up", "high", "down", "high", "up"]], " ".join(written))
    words = aligned(data)[0]["words"]
    assert [word["word"] for word in words] == written
    assert [word["end"] > word["start"] + 0.1 for word in words] == [1, 0, 0, 1, 1, 1]
    timed = Recognizer.load(MODEL).align(data / "a.wav", " ".join(written))
    assert timed == [(word["word"], word["start"], word["end"]) for word in words]
    for format in ("ctm", "textgrid", "srt", "vtt"):
        assert call("align", MODEL, data, "--format", format, "-o", tmp_path)[0] == 0
    rows = [line.split() for line in (tmp_path / "a.ctm").read_text().splitlines()]
    assert [row[4] for row in rows] == written
    assert [float(row[5]) for row in rows] == pytest.approx([w["confidence"] for w in words], 0.01)
    tier = textgrid.openTextgrid(tmp_path / "a.TextGrid", False).getTier("words")
    assert [entry.label for entry in tier.entries] == written
    for name in ("a.srt", "a.vtt"):
        subtitles = (tmp_path / name).read_text(encoding="utf-8")
        assert subtitles.count("-->") == 1 and "<b>" not in subtitles
    assert "--&gt; &lt;b&gt; high-down" in subtitles


def test_subtitles_are_retimed_cue_by_cue(tmp_path):
    ends = write(tmp_path, "a", [["up", "high"], ["down", "up"]], "")
    (tmp_path / "a.txt").unlink()
    cue = "{}\n00:00:00,{}00 --> 00:00:00,{}00\n{}\n\n".format
    (tmp_path / "a.srt").write_text(cue(1, 0, 1, "Up high.") + cue(2, 1, 2, "Down, up."))
    assert call("align", MODEL, tmp_path, "--format", "vtt", "-o", tmp_path / "new")[0] == 0
    first, second = read_subtitles(tmp_path / "new/a.vtt")
    assert (first.words, second.words) == (("Up", "high."), ("Down,", "up."))
    assert second.start == pytest.approx(ends[0], abs=0.2)


def test_a_bad_file_does_not_stop_the_others(tmp_path):
    write(tmp_path, "good", [["up", "high"]], "up high")
    write(tmp_path, "other", [["high"] * 12], "up down " * 6)
    for name in ("damaged", "silent", "unlisted"):
        write(tmp_path, name, [["up"]], "up")
    (tmp_path / "damaged.wav").write_bytes(b"RIFF")
    soundfile.write(tmp_path / "silent.wav", np.zeros(RATE), RATE)
    (tmp_path / "unlisted.txt").unlink()
    status, out, err = call("align", MODEL, tmp_path)
    assert status == 1 and [line.split()[::4] for line in out.splitlines()] == [
        ["good", "up"],
        ["good", "high"],
    ]
    causes = ("damaged.wav", "silent.wav: the audio is silent", "has no transcript")
    assert all(cause in err for cause in causes)
    assert "other.txt:1: the text seems to belong to another recording" in err


def test_the_advice_on_pipes_works(tmp_path):
    write(tmp_path, "a", [["up"]], "")
    (tmp_path / "wav.scp").write_text("a cat a.wav |\n")
    (tmp_path / "text").write_text("a up\n")
    assert "pass --allow-pipes" in call("align", MODEL, tmp_path)[2]
    assert call("align", MODEL, tmp_path, "--allow-pipes")[1].split()[-1] == "up"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--format textgrid", "name a folder with -o DIR"),
        ("--format srt --phones", "cannot hold --phones"),
        ("--textgrid a --format json", "pass one or the other"),
        ("--emissions a", "acoustic=emissions"),
    ],
)
def test_flags_that_do_not_fit_are_refused(tmp_path, flags, cause):
    status, _, err = call("align", MODEL, tmp_path, *flags.split())
    assert status == 1 and cause in err


@pytest.mark.parametrize("model", ["run-1-report", "run-1-graph"])
def test_phones_fill_their_words(model):
    samples = speak(["down", "up"], np.random.default_rng(0))
    found = Recognizer.load(STORED / model).alignment(samples, "down up", RATE, phones=True)
    assert [phone for phone, _, _ in found.phones] == ["m", "l", "l", "m"]
    pairs = zip(found.phones[::2], found.phones[1::2], strict=True)
    assert [(a[1], b[2]) for a, b in pairs] == [word[1:3] for word in found.words]
