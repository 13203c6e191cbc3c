from collections import Counter

import pytest

from asrstruct.training.head import best_epoch, pooled


@pytest.mark.parametrize(
    ("rates", "chosen"),
    [([10, 9.8, 11], 0), ([10, 9, 9.5], 1), ([10, 9, 9], 2), ([0, 0], 0)],
)
def test_the_best_epoch_is_kept_if_it_gains_enough(rates, chosen):
    assert best_epoch([{"smoothed_wer": rate} for rate in rates], 0.03) == chosen


def test_folds_count_by_their_words():
    small = [{"words": 10, "wer": 20.0, "smoothed_wer": 40.0, "by_group": Counter(ann=2)}]
    large = [{"words": 30, "wer": 10.0, "smoothed_wer": 20.0, "by_group": Counter(bob=3)}]
    assert pooled([small, large]) == [
        {"words": 40, "wer": 12.5, "smoothed_wer": 25.0, "by_group": {"ann": 2, "bob": 3}}
    ]
