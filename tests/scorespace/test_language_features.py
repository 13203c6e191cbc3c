import math
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest
import torch
from toys import NOTHING_PRUNED, random_basis

from asrstruct.heads.log_linear import LogLinear
from asrstruct.lm.bigram import word_loop
from asrstruct.scorespace.features.training_text import TrainingText
from asrstruct.scorespace.ties import Ties
from asrstruct.scorespace.word_counts import WordCounts
from asrstruct.system.searchers import AllSegmentations

SEEN, UNSEEN = [[0, 1, 1], [1], [], [0, 1]], [[2, 0], [1]]


def test_text_features_are_ratios_to_the_language_model_without_the_unseen_text():
    basis = replace(random_basis(torch.float64), text=WordCounts.of(SEEN + UNSEEN))
    features = dict.fromkeys(basis.models, torch.randn(2, 5, 3, dtype=torch.float64))
    hypotheses = AllSegmentations(word_loop(3).double() - torch.rand(4, 4), NOTHING_PRUNED)
    evidence = hypotheses.search(basis, features, torch.tensor([5, 4]))
    evidence.unseen_text = [WordCounts.of(UNSEEN), WordCounts.of([])]
    head = LogLinear(basis, {"text": TrainingText(0.5)}).double()
    head.offsets["text/shared"].data = torch.tensor([2.0, 6.0], dtype=torch.float64)
    space = head(evidence)
    assert len(space.lm) > 20
    for row, previous, word, lm, score in zip(*space.pairs, space.lm, space.pair_scores):  # noqa: B905
        text = SEEN + UNSEEN * int(row)
        pairs = Counter(pair for words in text for pair in pairwise([-1, *words, -1]))
        ending = sum(n for (_, second), n in pairs.items() if second == word)
        opening = sum(n for (first, _), n in pairs.items() if first == previous)
        by_word = (ending + 1000 * math.exp(lm)) / (pairs.total() + 1000)
        by_pair = (pairs[int(previous), int(word)] + 5 * math.exp(lm)) / (opening + 5)
        assert score.item() == pytest.approx(math.log(by_word) + 3 * math.log(by_pair) - 4 * lm)


def test_a_rare_words_weight_is_the_mean_of_its_phones():
    ties = Ties.by_phone(["ab", "b", "bab"], frequent=[1])
    own, a, b, silence = weights = torch.tensor([1.0, 10.0, 100.0, 1000.0])
    expected = torch.stack([(a + b) / 2, own + b, (a + 2 * b) / 3, silence])
    assert ties.size == 3
    torch.testing.assert_close(ties.expand(weights, torch.arange(4)), expected)
