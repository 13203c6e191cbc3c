import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from toys import NOTHING_PRUNED, random_basis

from asrstruct.lm.bigram import word_loop
from asrstruct.scorespace.features.spelling import Spelling
from asrstruct.scorespace.word_counts import WordCounts
from asrstruct.spaces.new_words import NewWord
from asrstruct.spaces.segment_lattice import Pairs
from asrstruct.system.searchers import AllSegmentations

KNOWN = ["der", "stadt", "in", "hansen", "kinder"]
NEW = [NewWord(word, ()) for word in ("derhansel", "hansen", "hansin")]
NEW.append(NewWord("derby", (), is_listed=True))
WORDS = [*KNOWN, *(new.word for new in NEW), "</s>"]
SEEN, OWN = ["der stadt", "in der kinder", "in der stadt", "stadt in"], ["der hansen"]
NAMES = "length square log start joined_start end joined_end rare short count letters after before"


def counts(lines):
    return WordCounts.of([*map(KNOWN.index, line.split())] for line in lines)


def features(steps, text, unseen=()):
    """By name, those of each step (previous word's number, word's number) of one utterance."""
    basis = random_basis()
    frames = dict.fromkeys(basis.models, torch.zeros(1, 3, 3))
    evidence = AllSegmentations(word_loop(3), NOTHING_PRUNED).search(
        basis, frames, torch.tensor([3])
    )
    pairs = Pairs(torch.zeros(len(steps), dtype=torch.long), *torch.tensor(steps).T)
    evidence.space = replace(evidence.space, pairs=pairs, new_words=NEW)
    evidence.unseen_text = [counts(unseen)] if unseen else ()
    basis = SimpleNamespace(words=WORDS[:-1], text=counts(text))
    table = Spelling(1.0).scores({"shared": torch.eye(13)}, basis, evidence)
    return [dict(zip(NAMES.split(), column, strict=True)) for column in table.T.tolist()]


def test_a_new_word_has_its_length_and_how_its_ends_match_known_words():
    joined, ending, hotword, known, end = features([(0, x) for x in (5, 7, 8, 1, -1)], SEEN + OWN)
    relative = 9 / 4.4
    assert [joined[name] for name in NAMES.split()[:7]] == pytest.approx(
        [2 * relative - 2, (relative - 1) ** 2, math.log(relative), 0, 1, -1, 0]
    )
    assert [ending[name] for name in NAMES.split()[3:7]] == pytest.approx([1 / 3, 0, -1 / 3, 1])
    assert not any(word[name] for word in (hotword, known) for name in NAMES.split()[:7])
    assert known["count"] == pytest.approx(math.log(4) / 5) and known["letters"] == 1
    assert not any(end.values())


def test_rare_words_stand_for_new_ones_beside_their_neighbours():
    after_der, after_in, rare, before_end = features([(0, 5), (2, 5), (0, 4), (5, -1)], SEEN + OWN)
    share = (2 + 1) / (17 + 2)  # of the 12 words and 5 ends, "kinder" and "hansen" are rare
    assert after_der["after"] == rare["after"] == pytest.approx(math.log((2 / share + 3) / (4 + 3)))
    assert after_in["after"] == pytest.approx(math.log(3 / (3 + 3)))
    assert before_end["before"] == pytest.approx(math.log((2 / share + 3) / (5 + 3)))
    assert (rare["rare"], after_der["rare"]) == (1, 0)


def test_a_held_out_utterance_is_not_helped_by_its_own_words():
    """Neither by "hansen" itself, which its lattice has as a new word, nor in spelling "hansin"."""
    steps = [(0, 6), (0, 7), (6, -1), (2, 0)]
    held_out, heard = features(steps, SEEN + OWN, OWN), features(steps, SEEN + OWN)
    assert [word["start"] for word in held_out[:2]] == [-1, -1] and heard[1]["start"] > 0
    for found, expected in zip(held_out, features(steps, SEEN), strict=True):
        assert [*found.values()][7:] == pytest.approx([*expected.values()][7:])
