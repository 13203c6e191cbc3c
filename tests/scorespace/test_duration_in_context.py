import math

import numpy as np
import pytest
import torch
from toy_heads import NOTHING_PRUNED, setting

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.scorespace.features import duration_in_context
from asrstruct.scorespace.features.duration_in_context import DurationInContext, timing

FEATURES = {"timing": DurationInContext(0.3, 0.2)}


@pytest.mark.parametrize("window", [1, 3])
def test_timing_is_against_the_best_paths_rate_and_pauses(monkeypatch, window):
    monkeypatch.setattr(duration_in_context, "_PAUSE_SECONDS", window / 100)
    head, gather = setting(NOTHING_PRUNED, FEATURES, trained=False)
    evidence, means = gather(), head.basis.durations.log_means
    paths, found = head(evidence).best_path(), torch.stack(timing(head.basis, evidence), 1)
    assert any(paths)
    for values, row, start, extent, unit in zip(found, *evidence.space.segments, strict=True):
        excess = [math.log(end - first) - means[word] for word, first, end in paths[row]]
        rate = sum(excess) / (len(excess) + (0.4 / 0.1) ** 2)
        spoken = {frame for _, first, end in paths[row] for frame in range(first, end)}
        pauses = [
            sum(frame not in spoken for frame in range(first, first + window)) / window
            for first in (start - window, start + extent + 1)
        ]
        stretch = (math.log(extent + 1) - rate - means[unit]) / 0.4
        assert values.tolist() == pytest.approx([stretch, *pauses, means[unit] - math.log(30)])


def test_a_dense_space_scores_as_its_whole_lattice_does():
    totals = []
    for pruning in (None, NOTHING_PRUNED):
        head, gather = setting(pruning, FEATURES)
        totals.append(head(gather()).total())
    torch.testing.assert_close(*totals)


@pytest.mark.parametrize("frames", [1.5, 5.0])
def test_an_unseen_word_lasts_as_long_as_its_phones(frames):
    random = np.random.default_rng(0)
    of_phones = dict(zip("abcdefgh", frames * random.uniform(1, 3, 8), strict=True))
    pronunciations = {str(n): [[*random.choice([*of_phones], 1 + n % 6)]] for n in range(1500)}
    true = np.log([sum(map(of_phones.get, way)) for (way,) in pronunciations.values()])
    deviations = np.sqrt(0.02 + 0.1 * frames / np.exp(true))
    seen = {n: np.exp(random.normal(true[n], deviations[n], 1 + n % 5)) for n in range(1200)}
    means, found = Durations.estimate(Inventory.spell(pronunciations, 1, 1), seen).log_moments
    assert np.abs(means[1200:-1] - true[1200:]).mean() < 0.03
    assert np.abs(found[1200:-1] - deviations[1200:]).mean() < 0.03
