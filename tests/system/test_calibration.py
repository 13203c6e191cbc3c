import math

import numpy as np
import pytest

from asrstruct.lattice import Lattice
from asrstruct.spaces.export import path_lattice
from asrstruct.system.calibration import FEATURES, Calibration, logistic
from asrstruct.system.word_features import features_of


def drawn(count, seed=0):
    """Words whose posteriors are far too sure, and whose durations tell something too."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(count, len(FEATURES))) * [3, 1, 1, 0, 1, 0.2, 1] + 6
    truth = logistic(0.4 * features[:, 0] - 4 * (features[:, 5] - 6) - 1)
    return features, rng.random(count) < truth, truth


def test_the_true_probabilities_are_found():
    calibration, (features, _, truth) = Calibration.fit(*drawn(5000)[:2]), drawn(1000, 1)
    assert abs(calibration(features) - truth).mean() < 0.015
    assert calibration.weights["rivals"] == 0


def test_few_errors_fit_the_posterior_alone():
    calibration, (features, _, truth) = Calibration.fit(*drawn(100)[:2]), drawn(1000, 1)
    assert [*calibration.weights] == ["posterior"]
    assert abs(calibration(features) - truth).mean() < abs(logistic(features[:, 0]) - truth).mean()


@pytest.mark.parametrize(("count", "is_right"), [(1, True), (98, True), (98, False)])
def test_words_that_are_all_alike_give_no_certainty_and_keep_the_order(count, is_right):
    features = np.full((count, len(FEATURES)), 9.0)
    calibration = Calibration.fit(features, np.full(count, is_right))
    expected = (count * is_right + 1) / (count + 2)
    assert calibration(features)[0] == pytest.approx(expected, abs=1e-4)
    assert calibration(features - 9)[0] < calibration(features)[0]


def test_features_agree_with_the_paths_of_a_lattice():
    """Its paths are a b, a c with a later boundary, and one long a."""
    arcs = [(0, 1, 1, -1, -0.5), (1, 3, 2, -2, 0), (0, 2, 1, -2, 0), (2, 3, 3, -2, -1)]
    sources, targets, labels, *scores = zip(*arcs, (0, 3, 1, -6, 0), strict=True)
    symbols, times = ("", "a", "bb", "c"), [0, 0.4, 0.5, 1]
    lattice = Lattice.from_arcs(sources, targets, labels, symbols, *scores, 0, 3, times)
    found = features_of([("a", 0, 0.4), ("bb", 0.4, 1)], lattice, np.arange(10.0), 10)

    def odds(own, *others):
        return own - np.logaddexp(*others)

    posteriors = [odds(-3.5, -5, -6), odds(-1.05, -1.5, -1.8), odds(-3, -4, -6)]
    rest = [math.log(3), math.asinh(-2), math.log(0.3), math.log(6.51)]
    assert found[1].tolist() == pytest.approx(posteriors + rest)
    assert found[0, :5].tolist() == pytest.approx([math.log(9999)] * 3 + [0, math.asinh(-1)])


def test_a_word_that_the_lattice_lacks_has_finite_features():
    (found,) = features_of([("b", 1.0, 1.0)], path_lattice([]), np.zeros(10), 10)
    assert np.isfinite(found).all() and logistic(found[0]) == pytest.approx(1e-4)
