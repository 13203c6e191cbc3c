import itertools
import random

import numpy as np
import pytest

from asrstruct.evaluation.significance import LEAST_P, sign_flip_p
from asrstruct.evaluation.summary import interval
from asrstruct.evaluation.word_errors import ErrorCounts


def test_p_equals_the_share_of_all_sign_flips_that_are_as_extreme():
    draw = random.Random(0)
    for count in range(10):
        differences = [draw.randint(-3, 6) for _ in range(count)]
        sums = [abs(sum(own)) for own in itertools.product(*((d, -d) for d in differences))]
        expected = np.mean(np.array(sums) >= abs(sum(differences)))
        assert sign_flip_p(differences) == pytest.approx(expected)
    assert sign_flip_p([1] * 5000) == LEAST_P


def test_the_interval_of_independent_errors_is_the_binomial_one():
    counts = [ErrorCounts(1, sub=n < 200) for n in range(1000)]
    half = 196 * (0.2 * 0.8 / 1000) ** 0.5
    assert interval(counts) == pytest.approx([20 - half, 20 + half], abs=0.2)
    assert interval(counts[::-1]) == interval(counts)
    assert interval(counts[:1]) is None


def test_the_interval_of_a_difference_is_paired():
    counts = [ErrorCounts(10, sub=n % 9) for n in range(50)]
    worse = [own + ErrorCounts(ins=1) for own in counts]
    assert interval(counts, worse) == pytest.approx([-10, -10])
