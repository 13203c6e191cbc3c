from itertools import pairwise

import numpy as np

from asrstruct.data.manifest import Utterance
from asrstruct.evaluation.phone_scoring import Classification, PhoneScoring
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.evaluation.word_errors import ErrorCounts
from asrstruct.experiment.run.sources.labelled_segments import widened

UTTERANCE = Utterance("u", None, (), "s", "s")
CLASSES = {"cl": "sil", "ix": "ih"}


def timed(*items):
    return [RecognisedWord(*item) for item in items]


SAID = {
    "u": timed(("sil", 0, 1), ("cl", 1, 2), ("ix", 2, 3), ("sil", 3, 4), ("s", 4, 5), ("sil", 5, 6))
}


def test_gaps_are_silences_unless_short_or_beside_a_closure():
    heard = timed(("cl", 1, 1.5), ("ih", 2, 3), ("s", 4, 4.5), ("s", 4.52, 5))
    found = PhoneScoring(segments=SAID, classes=CLASSES).utterance(UTTERANCE, heard)
    assert found.hypothesis == ("sil", "sil", "ih", "sil", "s", "s", "sil")
    assert found.counts == ErrorCounts(6, ins=1)


def test_classification_compares_segment_by_segment():
    found = Classification(segments=SAID, classes=CLASSES).utterance(
        UTTERANCE, timed(("ih", 1, 2), ("s", 4, 5))
    )
    assert found.hypothesis == ("sil", "ih", "sil", "sil", "s", "sil")
    assert found.counts == ErrorCounts(6, sub=2)


def test_short_segments_are_widened_within_the_audio():
    rng = np.random.default_rng(0)
    for _ in range(50):
        edges = np.cumsum([0, *rng.choice([0.005, 0.02, 0.2], 8), 0.3])
        found = widened([RecognisedWord("a", a, b) for a, b in pairwise(edges)], 3)
        assert min(end - start for _, start, end in found) > 0.0299
        assert found[0].start >= 0 and found[-1].end <= edges[-1] - 0.015
    assert widened(timed(("a", 0, 0.5075), ("b", 0.5075, 1.016)), 3) == timed(
        ("a", 0, 0.5), ("b", 0.5, 1)
    )
