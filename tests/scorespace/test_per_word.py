from dataclasses import replace

import pytest
import torch
from toy_heads import NOTHING_PRUNED, setting

from asrstruct.extend import per_word
from asrstruct.scorespace.ties import Ties


@pytest.mark.parametrize("pruning", [None, NOTHING_PRUNED], ids=["dense", "lattice"])
@pytest.mark.parametrize("ties", [None, Ties.by_phone(["ab", "b", "ca"], [1])], ids=["own", "tied"])
def test_each_word_may_have_a_vector(pruning, ties):
    head, gather = setting(pruning, {})
    basis, evidence = replace(head.basis, ties=ties), gather()
    for silence, size in [(0, 2), (1, 7), (0, basis.word_weights)]:
        weights = torch.randn(basis.word_weights + silence, size)
        expected = torch.stack([per_word(column, basis, evidence) for column in weights.T], -1)
        assert expected.shape == (*evidence.space.segments.unit.shape, size)
        torch.testing.assert_close(per_word(weights, basis, evidence), expected)
        if size != basis.word_weights:
            torch.testing.assert_close(per_word(weights.T, basis, evidence), expected)
    with pytest.raises(ValueError, match=r"basis.word_weights = \d .* not the shape \(2, 9\)"):
        per_word(torch.zeros(2, 9), basis, evidence)
