import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from enumeration import path_sum, random_space, weighted_paths

from asrstruct.criteria.margin import Margin
from asrstruct.criteria.mbr import Mbr
from asrstruct.evaluation.word_errors import count_errors
from asrstruct.spaces import exact_costs
from asrstruct.spaces.pruning import prune
from asrstruct.spaces.segment_lattice import SegmentLattice

PHONES = ["xyx", "yz"]
PRONUNCIATIONS = (np.array([0, 3, 5]), np.array([1, 2, 1, 2, 3]))


def spaces(seed):
    dense = random_space(seed, ((0, 1), (1, 1, 0), ()), (6, 5, 3))
    dense = replace(dense, pronunciations=PRONUNCIATIONS)
    return dense, prune(dense, math.inf, math.inf, 1000)


def enumerate_errors(dense, b, cost):
    def spell(words):
        return (
            [*"".join(PHONES[w] for w in words)] if cost == "exact_phones" else [*map(str, words)]
        )

    paths, words, weights = zip(*weighted_paths(dense, b), strict=True)
    reference = spell(dense.transcripts[b])
    errors = [count_errors(reference, spell([w for w, _, _ in own])).errors for own in words]
    return paths, torch.stack(weights), torch.tensor(errors).double()


@pytest.mark.parametrize("cost", ["exact_words", "exact_phones"])
@pytest.mark.parametrize("seed", range(2))
def test_criteria_use_the_edit_distance_of_every_path(kernels, cost, seed):
    dense, lattice = spaces(seed)
    risks, margins = Mbr(0.5, 2.0, cost=cost)(lattice), Margin(2.0, cost=cost)(lattice)
    for b in range(3):
        _, weights, errors = enumerate_errors(dense, b, cost)
        torch.testing.assert_close(risks[b], 2 * ((weights + 0.5 * errors) / 2).softmax(0) @ errors)
        expected = (weights + 2 * errors).max() - weights[errors == 0].max()
        torch.testing.assert_close(margins[b], expected)


def test_a_dense_space_is_marked_through_a_lattice_of_its_likely_paths():
    dense, lattice = spaces(2)
    criterion = Mbr(cost="exact_words")
    torch.testing.assert_close(criterion(dense), criterion(lattice), atol=0.05, rtol=0.05)


@pytest.mark.parametrize("exceeded_in", ["marking", "splitting"])
def test_an_utterance_over_budget_gets_anchor_costs_and_is_counted(monkeypatch, exceeded_in):
    dense, lattice = spaces(0)
    budget = 1
    if exceeded_in == "splitting":
        budget = 10**9
        monkeypatch.setattr(exact_costs, "_ARC_UNITS", budget // 100)
    found = Mbr(cost="exact_words", marking_budget=budget).assess(lattice)
    assert found.over_marking_budget.tolist() == [True, True, exceeded_in == "marking"]
    anchors = dense.costs().expand_as(dense.scores)
    for b in range(3):
        paths, weights, errors = enumerate_errors(dense, b, "exact_words")
        if found.over_marking_budget[b]:
            errors = torch.stack([path_sum(anchors, b, path) for path in paths]).double()
        torch.testing.assert_close(found.losses[b], weights.softmax(0) @ errors)


def test_stored_marks_are_used_without_marking_again(monkeypatch):
    _, lattice = spaces(1)
    criterion = Mbr(cost="exact_words")
    expected = criterion(lattice)
    monkeypatch.delattr(exact_costs, "mark_graph")
    restored = SegmentLattice.from_tensors(lattice.to_tensors() | lattice.marks, lattice.num_units)
    assert torch.equal(criterion(restored.weighted(lattice.scores, lattice.lm_weight)), expected)
