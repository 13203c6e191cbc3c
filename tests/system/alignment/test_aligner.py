"""The aligner under a CTC model, on emissions that spell what was said."""

import string
from itertools import pairwise

import numpy as np
import pytest

from asrstruct.acoustic.neural.ctc import Ctc, CtcInventory
from asrstruct.frontend.precomputed import GivenEmissions
from asrstruct.system.alignment import aligner as aligning
from asrstruct.system.alignment.aligner import Aligner, WrongText
from asrstruct.system.alignment.anchors import Cut, Run, TextIndex, with_rough_cuts
from asrstruct.system.alignment.pieces import joined_spans
from asrstruct.text.ctc_tokens import CtcTokens
from asrstruct.text.lexicon import Lexicon

RATE, OUTPUTS = 25, "_|" + string.ascii_lowercase


def random_words(count, seed):
    rng = np.random.default_rng(seed)
    return ["".join(rng.choice([*OUTPUTS[2:]], rng.integers(3, 7))) for _ in range(count)]


WORDS = random_words(150, 0)


def text(count, seed):
    return [str(word) for word in np.random.default_rng(seed).choice(WORDS, count)]


def spoken(words):
    """Emissions, and each word's (start, end)."""
    spelled = ["_".join(word) + "|" for word in words]
    starts = np.cumsum([2, *(len(word) + 2 for word in spelled)])
    best = [OUTPUTS.index(x) for x in "__" + "".join(f"{word}__" for word in spelled)]
    logits = np.random.default_rng(0).normal(size=(len(best), len(OUTPUTS)))
    logits[range(len(best)), best] += 12
    return logits, [(a / RATE, (b - 2) / RATE) for a, b in pairwise(starts)]


def make(**options):
    tokens = CtcTokens.of(["<pad>", *OUTPUTS[1:]], 0, 1)
    known = {word: tokens.spell(word) for word in WORDS[:100]}
    inventory = CtcInventory.of_letters(known, [*tokens.outputs], True)
    model = Ctc(inventory, GivenEmissions.of(tokens, RATE), tokens.columns)
    return Aligner(model, known, scale=1.0, **options)


@pytest.fixture(scope="module")
def aligner():
    return make()


def assert_at(words, times):
    assert all(word.found for word in words)
    np.testing.assert_allclose([word[1:3] for word in words], times, atol=0.01)


def test_each_kind_of_fault_is_reported_and_the_rest_is_in_its_place(aligner, monkeypatch):
    said, searched, exact = text(900, 1), [], aligning.path_between

    def recorded(text, frames, first, last, scale):
        searched.append((last.frame - first.frame) * (last.unit - first.unit))
        return exact(text, frames, first, last, scale)

    monkeypatch.setattr(aligning, "path_between", recorded)
    emissions, times = spoken(said)
    unsaid, wrong = random_words(300, 2), random_words(12, 3)
    written = said[:100] + said[300:500] + unsaid + said[500:700] + wrong + said[710:]
    found = aligner.align(emissions, written)
    assert found.seconds > 300 and [word.word for word in found.words] == written
    kinds = [("no_text", 100, 100), ("not_said", 300, 600), ("wrong_text", 800, 812)]
    assert [(s.kind, s.first, s.last) for s in found.stretches] == kinds
    spans = [(times[100][0], times[299][1]), [times[499][1]] * 2, (times[700][0], times[709][1])]
    np.testing.assert_allclose([s[1:3] for s in found.stretches], spans, atol=0.1)
    good = found.words[:300] + found.words[600:800] + found.words[812:]
    assert_at(good, times[:100] + times[300:700] + times[710:])
    assert min(word.confidence for word in good) > 0.8
    assert {(w.found, w.confidence, w.end - w.start) for w in found.words[300:600]} == {(0, 0, 0)}
    assert sum(searched) < len(emissions) * len(written) / 10


def test_minutes_of_wrong_text_cost_none_of_the_words_around_them(aligner):
    emissions, times = spoken(said := text(500, 10))
    found = aligner.align(emissions, said[:60] + random_words(380, 11) + said[440:])
    assert [(s.kind, s.first, s.last) for s in found.stretches] == [("wrong_text", 60, 440)]
    assert_at(found.words[:60] + found.words[440:], times[:60] + times[440:])


def test_a_text_that_repeats_itself_is_followed_through(aligner):
    emissions, times = spoken(said := text(8, 4) * 40)
    assert_at(aligner.align(emissions, said).words, times)


def test_a_text_may_be_a_small_part_of_the_speech_and_the_speech_of_the_text(aligner):
    emissions, times = spoken(said := text(1500, 5))
    assert_at(aligner.align(emissions, said[1200:1260]).words, times[1200:1260])
    emissions, times = spoken(said[700:730])
    assert_at(aligner.align(emissions, said).words[700:730], times)


@pytest.mark.parametrize("count", [10, 300, 4000])
def test_another_recordings_text_is_refused_and_soon_if_it_is_long(aligner, count):
    reached = []
    with pytest.raises(WrongText, match="another recording"):
        aligner.align(spoken(text(count, 6))[0], text(count, 7), reach=reached.append)
    assert count < 1000 or max(reached) < 120


def test_a_text_in_another_script_is_refused(aligner):
    with pytest.raises(WrongText, match="cannot pronounce most of its words"):
        aligner.align(spoken(text(6, 0))[0], ["\u0434\u0430"] * 6)


def test_words_come_out_as_written(aligner):
    emissions, times = spoken(["well", "known", "eight", "cafe", "yes", "no"])
    written = ["[door", "slams]", '"Well-known:', "8", "Café!", "-->", "yes,no", "<b>"]
    found = aligner.align(emissions, written, phones=True)
    assert [word.word for word in found.words] == written and not found.stretches
    assert all(word.found for word in found.words)
    expected = [(times[0][0], times[1][1]), times[2], times[3], (times[4][0], times[5][1])]
    np.testing.assert_allclose([found.words[n][1:3] for n in (2, 3, 4, 6)], expected, atol=0.05)
    assert all(found.words[n].start == found.words[n].end for n in (0, 1, 5, 7))
    assert "".join(phone for phone, _, _ in found.phones) == "well|known|cafe|yes|no|"


def test_a_number_takes_neither_silence_nor_a_whole_passage(aligner):
    said = text(40, 8)
    for heard, kind in ((said[:5] + said[35:], "not_said"), (said, "wrong_text")):
        found = aligner.align(spoken(heard)[0], [*said[:5], "7", *said[35:]])
        assert [(s.kind, s.first, s.last) for s in found.stretches] == [(kind, 5, 6)]


def test_a_lexicon_gives_what_cannot_be_guessed():
    emissions, times = spoken(["eight", "six"])
    found = make(lexicon=Lexicon([("8", "eight"), ("6", "six")])).align(emissions, ["8", "6"])
    assert_at(found.words, times)


def test_speech_without_any_text_is_one_stretch(aligner):
    found = aligner.align(spoken(text(5, 9))[0], [])
    assert [stretch.kind for stretch in found.stretches] == ["no_text"] and not found.words


def test_runs_go_forward_in_the_text():
    index = TextIndex(np.arange(100))
    heard = [*range(10), *range(80, 86), -1, *range(20, 40), 7, 8, 9]
    assert index.runs(heard, lambda _: 0) == [Run(0, 0, 10), Run(17, 20, 20)]


def test_cues_cut_only_where_anchors_are_far_apart():
    cuts, cue_starts = [Cut(0, 0), Cut(50, 5), Cut(300, 30)], np.arange(30) // 2 * 20
    assert with_rough_cuts(cuts, cue_starts, 250) == cuts
    added = [Cut(120, 12), Cut(180, 18), Cut(240, 24)]
    assert with_rough_cuts(cuts, cue_starts, 100) == [*cuts[:2], *added, cuts[2]]


def test_pieces_keep_short_pauses_and_drop_long_ones():
    speech = [(0.5, 4), (5, 12), (13, 20), (30, 33)]
    expected = [(0, 12.5), (12.5, 20.2), (29.8, 34)]
    np.testing.assert_allclose(joined_spans(speech, 34), expected)
    assert joined_spans(speech[:3], 21) == [(0, 21)]
