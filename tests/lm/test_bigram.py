import pytest
import torch

from asrstruct.lm.bigram import BigramCounts, word_loop

TEXT = [("ann", [0, 1]), ("ann", [0, 1, 1]), ("bob", [2, 0]), ("bob", [])]


@pytest.mark.parametrize("matrix", [word_loop(4), BigramCounts(4, TEXT).log_probs()])
def test_each_row_is_a_distribution_that_forbids_nothing(matrix):
    assert matrix.isfinite().all()
    torch.testing.assert_close(matrix.exp().sum(1), torch.ones(5))


def test_a_probability_worked_out_by_hand():
    # After word 0: word 1 twice and the end once. Word 1 ends 2 of the 8 different pairs.
    expected = (2 - 0.75 + 2 * 0.75 * (2 + 0.5) / (8 + 2.5)) / 3
    assert float(BigramCounts(4, TEXT).log_probs()[0, 1].exp()) == pytest.approx(expected)


def test_leaving_a_group_out_is_the_same_as_never_seeing_it():
    assert torch.equal(
        BigramCounts(4, TEXT).log_probs("bob"), BigramCounts(4, TEXT[:2]).log_probs()
    )
