import numpy as np
import pytest

from asrstruct.evaluation.bootstrap import gain_interval


@pytest.fixture
def errors():
    rng = np.random.default_rng(0)
    base = rng.poisson(2, 400)
    return base, rng.binomial(base, 0.8)


def test_the_interval_matches_the_normal_approximation(errors):
    base, new = errors
    gain, low, high = gain_interval(base, new, range(400))
    ratio = new.sum() / base.sum()
    half_width = 196 * np.linalg.norm(new - ratio * base) / base.sum()
    assert gain == pytest.approx(100 * (1 - ratio))
    assert (gain - low, high - gain) == pytest.approx((half_width, half_width), rel=0.1)


def test_weighted_copies_in_one_cluster_add_no_confidence(errors):
    copies = [np.tile(counts, 5) / 5 for counts in errors]
    labels = [("utterance", n) for n in range(400)] * 5
    assert gain_interval(*copies, labels) == pytest.approx(gain_interval(*errors, range(400)))


def test_draws_are_paired(errors):
    assert gain_interval(errors[0], errors[0] / 2, range(400)) == pytest.approx((50, 50, 50))


def test_few_or_no_errors():
    assert gain_interval([0, 0], [1, 0], "ab") is None
    assert gain_interval([], [], []) is None
    gain, low, high = gain_interval([1, 0, 0], [0, 2, 0], "abc")
    assert -600 <= low < gain == -100 < high <= 100
