import math

import numpy as np
import pytest

from asrstruct.audio.reader import AudioSource
from asrstruct.data.manifest import Utterance
from asrstruct.evaluation.confidence import confidence_quality
from asrstruct.evaluation.scoring import RecognisedWord, Scoring
from asrstruct.evaluation.timed_scoring import TimedReference, TimedScoring
from asrstruct.text.timed.stm_ctm import read_stm

RIGHT = np.array([True, True, False, True])


def test_the_measures_by_hand():
    found = confidence_quality(np.array([1.0, 0.9, 0.25, 0.2]), RIGHT)
    entropy = -3 * math.log(0.75) - math.log(0.25)
    assert found["nce"] == pytest.approx(1 + math.log(0.9 * 0.75 * 0.2) / entropy, abs=1e-6)
    assert found["ece"] == pytest.approx((2 * 0.05 + 2 * 0.275) / 4)
    assert found["bins"] == [
        {"words": 2, "confidence": 0.225, "right": 0.5},
        {"words": 2, "confidence": 0.95, "right": 1.0},
    ]


def test_the_ends_of_their_ranges():
    def measures(confidences, right):
        found = confidence_quality(np.array(confidences, float), right)
        return found["nce"], found["ece"]

    assert measures(RIGHT, RIGHT) == pytest.approx((1, 0), abs=1e-6)
    assert measures([0.75] * 4, RIGHT) == pytest.approx((0, 0))
    assert -10 < measures([1.0] * 4, RIGHT)[0] < -5
    assert measures([0.5], RIGHT[:1]) == (None, 0.5) and measures([], RIGHT[:0]) == (None, None)


def heard(*texts):
    return [[RecognisedWord(w, n, n + 1) for n, w in enumerate(text.split())] for text in texts]


def test_the_pieces_of_a_recording_are_judged_as_one():
    def utterance(key, text, **more):
        return Utterance(key, AudioSource(""), tuple(text.split()), "", "", **more)

    pieces = [utterance("x-0", "a b c d", piece_of="x"), utterance("x-1", "", piece_of="x")]
    marks = Scoring().right_words([*pieces, utterance("y", "")], heard("A z", "c d", "a"))
    assert marks == [True, False, True, True, False]


def test_words_are_judged_in_their_stretch_unless_it_is_ignored(tmp_path):
    lines = ["f 1 s 10 13 a b", "f 1 s 13 14 IGNORE_TIME_SEGMENT_IN_SCORING", "f 1 s 14 20 c a"]
    (tmp_path / "a.stm").write_text("\n".join(lines))
    scoring = TimedScoring(references={"test": TimedReference(read_stm(tmp_path / "a.stm"), [])})
    whole = Utterance("u", AudioSource("", 10.0), (), "", "f")
    marks = scoring.right_words([whole], heard("a %uh c x c a"), "test")
    assert marks == [True, None, False, None, True, True]
