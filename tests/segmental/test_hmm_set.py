import math

import numpy as np
import pytest
import torch

from asrstruct.segmental import Hmm, HmmSet, segment_scores


def test_skips_several_entries_and_shared_pdfs_by_hand():
    skipping = Hmm([0, 1, 0], {0: -1.0, 1: -2.0}, {2: -3.0}, [(0, 2, -4.0), (1, 2, -5.0)])
    hmms = HmmSet([skipping, Hmm(np.array([1], np.int32), {0: 0}, {0: np.float32(0)})])
    scores = segment_scores(torch.tensor([[[10.0, 20.0], [30.0, 40.0]]]), hmms, None, 2)
    both = np.logaddexp(-1 + 10 - 4, -2 + 20 - 5) + 30 - 3
    assert (hmms.num_units, hmms.num_pdfs) == (2, 2)
    assert scores[0, 0].flatten().tolist() == pytest.approx([-math.inf, 20, both, -math.inf])


@pytest.mark.parametrize(
    ("hmm", "message"),
    [
        ([0, 1], " must be an Hmm"),
        (Hmm([]), ".pdfs must be one or more"),
        (Hmm([0, -1]), ".pdfs must be"),
        (Hmm([0.5]), ".pdfs must be"),
        (Hmm([0], initial=[0.0]), ".initial must map states"),
        (Hmm([0], final={1: 0.0}), ".final must name states 0 to 0, not 1"),
        (Hmm([0], final={0: math.nan}), ".final must have numbers"),
        (Hmm([0], arcs=[(0, 0)]), ".arcs must hold"),
        (Hmm([0], arcs=[(0, -1, 0.0)]), ".arcs must name states"),
        (Hmm([0], arcs=[(0, 0, torch.zeros(()))]), ".arcs must have numbers"),
        (Hmm([0], arcs=[(0, 0, 0.0), (0, 0, -1.0)]), r".arcs has \(0, 0\) twice"),
    ],
)
def test_a_bad_hmm_is_named(hmm, message):
    with pytest.raises((TypeError, ValueError), match=r"hmms\[1\]" + message):
        HmmSet([Hmm([0]), hmm])


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: HmmSet([]), "hmms"),
        (lambda: HmmSet(Hmm([0])), "hmms"),
        (lambda: HmmSet.left_to_right(0, 3), "num_units"),
        (lambda: HmmSet.left_to_right(2, 1.5), "num_states"),
        (lambda: HmmSet.left_to_right(2, 3, 1.0), "self_loop"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises((TypeError, ValueError), match=f"{named} must be"):
        build()
