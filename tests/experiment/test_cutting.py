"""From alignments, and from rough times, to utterances."""

from itertools import pairwise

import numpy as np
import pytest

from asrstruct.audio.reader import AudioSource
from asrstruct.data.manifest import Utterance
from asrstruct.experiment.segmentation.cutting import cut_recording
from asrstruct.experiment.segmentation.rough_utterances import rough_utterances
from asrstruct.system.alignment.result import AlignedWord, Alignment, Stretch
from asrstruct.text.timed.passages import Passage


def recording(words, passages=(), start=0.0):
    audio = AudioSource("a.wav", start)
    return Utterance("a", audio, (*words,), "reader", "book", passages=(*passages,))


def word(name, start, end, confidence=1.0):
    return AlignedWord(name, start, end, confidence, confidence > 0, (name,))


def random_alignment(rng):
    words, stretches, time = [], [], 0.0
    for number in range(rng.integers(0, 120)):
        time += rng.choice([0, 0, 0, 0.05, 0.3, 0.6, 3.0], p=[0.25] * 3 + [0.1, 0.1, 0.04, 0.01])
        kind = rng.choice(["", "no_text", "not_said", "wrong_text"], p=[0.94, 0.02, 0.02, 0.02])
        is_lost, start = kind in ("not_said", "wrong_text"), time
        if kind:
            time += 0.0 if kind == "not_said" else rng.uniform(0.2, 4)
            stretches.append(Stretch(kind, start, time, number, number + is_lost))
        end = time + (0.0 if is_lost else rng.uniform(0.1, 0.7))
        confidence = 0.0 if is_lost else rng.choice([0.05, 0.9], p=[0.03, 0.97])
        words.append(word(f"w{number}", start if is_lost else time, time := end, confidence))
    return Alignment((*words,), (*stretches,), time + rng.choice([0, 2]))


@pytest.mark.parametrize("seed", range(60))
def test_utterances_hold_all_their_words_and_nothing_else(seed):
    alignment, offset = random_alignment(np.random.default_rng(seed)), 100.0 * (seed % 2)
    whole = recording([w.word for w in alignment.words], start=offset)
    found = cut_recording(whole, alignment, 6.0, 0.1)
    spans = [(u.audio.start - offset, u.audio.end - offset) for u in found.kept]
    assert all(a[1] <= b[0] + 1e-9 for a, b in pairwise([(0, 0), *spans]))
    for utterance, (start, end) in zip(found.kept, spans, strict=True):
        assert 0 < end - start <= 6.001 and end <= alignment.seconds + 1e-3
        inside = [w for w in alignment.words if w.end > start + 1e-3 and w.start < end - 1e-3]
        inside = [w for w in inside if w.end > w.start]
        assert utterance.words == tuple(w.word for w in inside)
        assert all(w.confidence >= 0.1 for w in inside)
        assert all(start - 1e-3 <= w.start and w.end <= end + 1e-3 for w in inside)
        heard = [s for s in alignment.stretches if s.kind != "not_said"]
        assert not any(s.end > start + 1e-3 and s.start < end - 1e-3 for s in heard)
    kept = [w for u in found.kept for w in u.words]
    assert sorted(kept + [w for x in found.dropped for w in x.text.split()]) == sorted(whole.words)
    assert len({u.id for u in found.kept}) == len(found.kept)


def test_cuts_fall_at_the_longest_pause_and_between_speakers():
    starts = [0.5, 1.5, 2.6, 3.6, 5.2, 6.2, 7.3, 8.3, 9.3]
    words = [word(name, t, t + 1) for name, t in zip("abcdefghi", starts, strict=True)]
    passages = [Passage(0, 8, (*"abcdefgh",), None, "s:1"), Passage(9, 10, ("i",), "A B", "s:5")]
    found = cut_recording(recording("abcdefghi", passages), Alignment((*words,), (), 60), 7, 0.1)
    assert [("".join(u.words), u.audio.start, u.audio.end, u.speaker) for u in found.kept] == [
        ("abcd", 0.25, 4.9, "reader"),
        ("efgh", 4.9, 9.3, "reader"),
        ("i", 9.3, 10.7, "A_B"),
    ]
    assert "Kept 0.17 minutes in 3 utterances, with 100.0% of the words" in found.summary
    assert found.summary.endswith("Dropped 0.83 minutes: 0.83 of pauses and noise.")


@pytest.mark.parametrize(
    ("unsaid", "pause", "kept"),
    [("xy", 0, ["abcdef"]), ("xyz", 0, ["abc", "def"]), ("x", 0.4, ["abc", "def"])],
)
def test_a_word_or_two_that_were_not_said_cause_no_cut(unsaid, pause, kept):
    words = [word(name, t + pause * (t == 3), t + 1) for t, name in enumerate("abcdef")]
    words[3:3] = [word(name, 3, 3, 0) for name in unsaid]
    alignment = Alignment((*words,), (Stretch("not_said", 3, 3, 3, 3 + len(unsaid)),), 6)
    found = cut_recording(recording(w.word for w in words), alignment, 20, 0.1)
    assert ["".join(u.words) for u in found.kept] == kept
    assert found.dropped_list == f"a 3.00 3.00 not_said {' '.join(unsaid)}\n"


def test_rough_utterances_end_in_the_pauses_near_their_cues():
    rng, times = np.random.default_rng(0), np.arange(50 * 121) / 50
    powers = np.where(times % 6 < 0.8, 1e-6, 1.0)[:, None]
    passages = [
        Passage(6 * n + 0.8 + shift, 6 * n + 6 + shift, (str(n),), None, "")
        for n, shift in enumerate(rng.uniform(-0.8, 1.8, 20))
        if n not in (9, 10)
    ]
    found = [*rough_utterances(recording([], passages), powers, 121.0)]
    assert [w for u in found for w in u.words] == [p.words[0] for p in passages]
    for utterance in found:
        assert 0 <= utterance.audio.start - 6 * int(utterance.words[0]) <= 0.8
        assert 0 <= utterance.audio.end - 6 * int(utterance.words[-1]) - 6 <= 0.8
        assert utterance.audio.end - utterance.audio.start <= 25
