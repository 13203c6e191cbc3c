"""Subtitles, TextGrids and STM segments, as passages."""

import pytest
from fuzzing import fuzz

from asrstruct.data.layouts.textgrid_tiers import read_textgrid
from asrstruct.errors import InputError
from asrstruct.text.timed.passages import of_stm
from asrstruct.text.timed.stm_ctm import read_stm
from asrstruct.text.timed.subtitle_reader import read_subtitles
from asrstruct.text.timed.subtitles import WRITERS, Cue
from asrstruct.text.timed.textgrid import write_textgrid

SRT = "1\n00:00:01,000 --> 00:00:02,500\nHello\nthere.\n\n2\n00:01:03,250 --> 00:01:04,000\n8\n\n"
VTT = """WEBVTT - a title
Kind: captions

STYLE
::cue { color: red }

first
00:01.000 --> 00:02.500 align:start line:0
<c.loud>Hello</c> <00:01.500>there.

NOTE not
spoken

00:01:03.250 --> 00:01:04.000
8
"""
SAID = [(1.0, 2.5, "Hello there."), (63.25, 64.0, "8")]
SHORT_GRID = """File type = "ooTextFile"
Object class = "TextGrid"
0 9 <exists> 3
"IntervalTier" "Ann" 0 9 2 ! two intervals
0 4 ""
4 9 "say ""two""
lines"
"TextTier" "bell" 0 9 1 2.5 "ding"
"IntervalTier" "Bob" 0 9 1 1 3.5e0 "first"
"""


def read(tmp_path, text, name="a.srt"):
    (path := tmp_path / name).write_bytes(text.encode())
    return (read_textgrid if name.endswith("Grid") else read_subtitles)(path)


def said(passages):
    return [(p.start, p.end, " ".join(p.words)) for p in passages]


@pytest.mark.parametrize(
    "text",
    [
        SRT,
        VTT,
        SRT.replace(",", "."),
        SRT.replace(",", ":"),
        SRT.replace(" --> ", "-->"),
        SRT.replace(",500", ",5").replace("00:00:01,000", "0:0:1"),
        SRT.replace("02,500", "02,500  X1:40 X2:600 Y1:20 Y2:50"),
        SRT.replace("\n\n", "\n"),
        SRT.replace("\n", "\r\r\n"),
        SRT.replace("1\n0", "0").replace("2\n0", "0"),
        SRT.replace("1\n0", "71\n0").replace("2\n0", "5\n0"),
        SRT.replace("Hello\n", "Hello\n\n"),
        "".join(f"{block}\n\n" for block in SRT.split("\n\n")[::-1]),
        SRT + SRT,
        SRT.replace("Hello", '{\\an8}<font color="#fff"><I>Hello</I></font> [door\nslams]'),
        SRT.replace("Hello", "\u266a (LAUGHS) Hello&nbsp;"),
        SRT.replace("Hello\n", "Hello\\N"),
        SRT + "3\n00:02:00,000 --> 00:02:01,000\n(soft music)\n",
    ],
)
def test_the_forms_that_players_accept(tmp_path, text):
    assert said(read(tmp_path, text)) == SAID


def test_speakers_names_are_not_words(tmp_path):
    texts = [
        "<v.loud Ann Lee>One</v> <v Bob>two",
        "DR. WHO (off): three\nand so: four",
        "five (or six)",
        "- Seven?\n- Eve: Eight at 9:30.",
        ">> [Joe]: -5 degrees",
    ]
    text = "".join(f"00:0{n}.000 --> 00:0{n + 2}.000\n{x}\n\n" for n, x in enumerate(texts))
    assert [(p.speaker, " ".join(p.words)) for p in read(tmp_path, text, "a.vtt")] == [
        ("Ann Lee", "One"),
        ("Bob", "two"),
        ("DR. WHO", "three and so: four"),
        ("DR. WHO", "five (or six)"),
        (None, "Seven?"),
        ("Eve", "Eight at 9:30."),
        ("Joe", "-5 degrees"),
    ]


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["a b", "a b", "a b\nc<00:02.500><c> d</c>", "c d", "c d\ne"], "a b c d e"),
        (["no", "no", "no"], "no no no"),
    ],
)
def test_only_rolling_captions_lose_their_repeats(tmp_path, texts, words):
    text = "".join(f"00:0{n}.000 --> 00:0{n + 1}.000\n{x}\n\n" for n, x in enumerate(texts))
    assert [w for p in read(tmp_path, text, "a.vtt") for w in p.words] == words.split()


@pytest.mark.parametrize("kind", WRITERS)
def test_what_we_write_is_read_back(tmp_path, kind):
    line = "a --> <b> &amp; <unk> x<y"
    text = WRITERS[kind]([Cue(3600.5, 3601.0, (line,))])
    assert said(read(tmp_path, text, f"a.{kind}")) == [(3600.5, 3601.0, line)]


def test_a_cue_with_damaged_times_keeps_its_words(tmp_path, caplog):
    found = read(tmp_path, SRT.replace("01:03,250", "01:O3,250"))
    assert said(found) == [SAID[0], (2.5, 2.5, "8")]
    assert "a.srt:7: the times of 1 cues cannot be read" in caplog.text
    with pytest.raises(InputError, match=r"a.srt:1: holds no subtitles"):
        read(tmp_path, "Just a text.\n")


def test_a_textgrid_with_a_tier_for_each_speaker(tmp_path):
    found = read(tmp_path, SHORT_GRID, "a.TextGrid")
    assert said(found) == [(1.0, 3.5, "first"), (4.0, 9.0, 'say "two" lines')]
    assert [p.speaker for p in found] == ["Bob", "Ann"] and found[0].origin.endswith(":9")
    with pytest.raises(InputError, match=r"Grid:9: expected an interval's text .* end of the file"):
        read(tmp_path, SHORT_GRID.removesuffix('"first"\n'), "a.TextGrid")


def test_a_textgrid_of_words_and_phones(tmp_path):
    phones, words = [("EY", 0.1, 0.2)], [("eight", 0.1, 0.3), ("sil", 0.3, 0.5), ("6", 0.5, 0.7)]
    write_textgrid(path := tmp_path / "a.TextGrid", {"phones": phones, "words": words}, 1.0)
    assert said(read_textgrid(path)) == [(0.1, 0.3, "eight"), (0.5, 0.7, "6")]
    write_textgrid(path, {"A - words": words[:1], "A - phones": phones, "B - words": words[2:]}, 1)
    assert [(p.speaker, *p.words) for p in read_textgrid(path)] == [("A", "eight"), ("B", "6")]
    write_textgrid(path, {"phones": phones}, 1.0)
    with pytest.raises(InputError, match="no tier of words or sentences, only 'phones'"):
        read_textgrid(path)


def test_stm_segments_lose_their_markup(tmp_path):
    (path := tmp_path / "a.stm").write_text(
        "a 1 ann 1 2 <o,f0> (%uh) { it's / it is } { @ / so } fine\n"
        "a 1 gap 2 3 ignore_time_segment_in_scoring\n"
    )
    first, second = map(of_stm, read_stm(path))
    assert first[:4] == (1.0, 2.0, ("it's", "fine"), "ann") and not first.is_ignored
    assert second.is_ignored and not second.words


@pytest.mark.parametrize(("name", "text"), [("srt", SRT), ("vtt", VTT), ("TextGrid", SHORT_GRID)])
def test_fuzzed(tmp_path, name, text):
    (sample := tmp_path / f"a.{name}").write_text(text)
    assert fuzz(sample, read_textgrid if name == "TextGrid" else read_subtitles)["read"]
