import numpy as np
import pytest

from asrstruct.data.batching import length_batches

LENGTHS = [0, 5000, *np.random.default_rng(0).integers(20, 600, 400).tolist()]


@pytest.mark.parametrize("seed", [None, 0, 1])
def test_batches_cover_everything_within_the_budget_with_little_padding(seed):
    batches = length_batches(LENGTHS, 3000, seed)
    assert sorted(index for batch in batches for index in batch) == list(range(len(LENGTHS)))
    padded = [len(batch) * max(LENGTHS[index] for index in batch) for batch in batches]
    assert [batch for batch, size in zip(batches, padded, strict=True) if size > 3000] == [[1]]
    assert sum(padded) < 1.15 * sum(LENGTHS)
    assert len(batches) < 1.3 * sum(LENGTHS) / 3000


def test_the_seed_decides_members_and_order():
    first, second = (length_batches(LENGTHS, 3000, seed) for seed in (0, 1))
    assert first == length_batches(LENGTHS, 3000, 0)
    assert len(set(map(frozenset, first)) & set(map(frozenset, second))) < len(first) / 2
    assert np.corrcoef(range(len(first)), [LENGTHS[batch[0]] for batch in first])[0, 1] < 0.5


def test_no_utterances():
    assert length_batches([], 100, seed=0) == []
