import itertools
import random

import av
import pytest

from asrstruct.text.timed.subtitles import Cue, cues, srt_text, vtt_text


def spoken(texts, gaps=(), length=0.3):
    words, time = [], 0.0
    for number, text in enumerate(texts):
        time += dict(gaps).get(number, 0.0)
        words.append((text, time, time := time + length))
    return words


def test_cues_end_at_pauses_and_brief_ones_stay_until_the_next():
    found = cues([spoken(["a", "b", "c", "d"], {1: 0.6, 2: 0.4, 3: 2.0})])
    assert [cue.lines for cue in found] == [("a",), ("b c",), ("d",)]
    assert [time for cue in found for time in cue[:2]] == pytest.approx(
        [0, 0.9, 0.9, 1.9, 3.9, 4.9]
    )


def test_a_long_stretch_is_cut_at_its_longest_pause():
    found = cues([spoken(["word"] * 20, {7: 0.3, 10: 0.1})])
    assert [len(" ".join(cue.lines).split()) for cue in found] == [7, 13]
    assert [len(cue.lines) for cue in found] == [1, 2]


@pytest.mark.parametrize("seed", range(5))
def test_every_word_is_in_one_readable_cue(seed):
    rng = random.Random(seed)
    texts = ["x" * rng.randint(1, 14) for _ in range(3000)]
    gaps = {n: rng.expovariate(10) * (seed > 0) for n in range(3000)}
    found = cues([spoken(texts, gaps, rng.uniform(0.1, 1.0))])
    assert [word for cue in found for line in cue.lines for word in line.split()] == texts
    assert all(len(cue.lines) <= 2 and max(map(len, cue.lines)) <= 42 for cue in found)
    assert all(0 < cue.end - cue.start <= 7 for cue in found)
    assert all(one.end <= after.start for one, after in itertools.pairwise(found))


def test_utterances_are_kept_apart_and_put_in_order():
    found = cues([[("later", 0.4, 2.0)], [], [("x" * 50, 0.0, 0.4)]])
    assert found == [Cue(0.0, 0.4, ("x" * 50,)), Cue(0.4, 2.0, ("later",))]
    assert (srt_text(cues([])), vtt_text(cues([]))) == ("", "WEBVTT\n\n")


def test_the_files_as_they_are_written():
    found = [Cue(59.9996, 3723.5, ("one", "R&D"))]
    assert srt_text(found) == "1\n00:01:00,000 --> 01:02:03,500\none\nR&D\n\n"
    assert vtt_text(found) == "WEBVTT\n\n00:01:00.000 --> 01:02:03.500\none\nR&amp;D\n\n"


@pytest.mark.parametrize(("suffix", "write"), [("srt", srt_text), ("vtt", vtt_text)])
def test_ffmpeg_shows_markup_as_text(tmp_path, suffix, write):
    lines = ["<b> bold </b> <unk> &amp; 7", "00:00:01,000 --> 00:00:02,000", "8", "<i>"]
    path = tmp_path / f"a.{suffix}"
    text = write([Cue(2 * n, 2 * n + 1, (line,)) for n, line in enumerate(lines)])
    path.write_text(text, encoding="utf-8")
    assert text.count("-->") == len(lines)
    with av.open(str(path)) as file:
        packets = [packet for packet in file.demux() if packet.size]
        shown = [packet.decode()[0].ass.decode().split(",", 8)[8] for packet in packets]
    assert [line.replace("\u2060", "") for line in shown] == lines
