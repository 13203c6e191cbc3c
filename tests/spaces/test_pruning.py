import math
from dataclasses import replace

import pytest
import torch
from enumeration import random_space, weighted_paths

from asrstruct.spaces.pruning import prune
from asrstruct.spaces.segment_lattice import SegmentLattice


def kept(lattice, utterance):
    rows = torch.stack(lattice.segments, 1).tolist()
    return {(unit, start, start + extent + 1) for b, start, extent, unit in rows if b == utterance}


@pytest.mark.parametrize("seed", range(4))
def test_keeps_exactly_the_segments_of_paths_within_the_beam(kernels, seed):
    dense = replace(random_space(seed), transcripts=None)
    lattice = prune(dense, 2.5, math.inf, 1000)
    for b in range(3):
        paths = list(weighted_paths(dense, b))
        floor = max(weight for _, _, weight in paths) - 2.5
        assert kept(lattice, b) == {s for path, _, weight in paths if weight >= floor for s in path}


@pytest.mark.parametrize("settings", [(0, 0, 5), (9, 0, 5), (9, 9, 0.5), (9, 9, 0)])
def test_any_pruning_keeps_the_best_path_and_the_reference(settings):
    dense = random_space(1, lengths=(40, 23, 9), durations=8)
    lattice = prune(dense, *settings)
    assert len(lattice.scores) < len(prune(dense, 9, 9, 5).scores)
    assert lattice.best_path() == dense.best_path()
    assert lattice.reference().best_path() == dense.reference().best_path()
    assert (lattice.total() >= lattice.reference().total() - 1e-9).all()
    assert (lattice.total() <= dense.total()).all()


def test_an_utterance_does_not_depend_on_its_batch():
    dense = random_space(2, lengths=(30, 17, 9), durations=6)
    alone = type(dense).over(dense.lengths[1:2], 17, 6, dense.lm[1:2], dense.transcripts[1:2])
    alone = alone.weighted(dense.scores[1:2, :17], dense.lm_weight)
    assert kept(prune(dense, 4, 1, 1), 1) == kept(prune(alone, 4, 1, 1), 0)


def test_survives_storage():
    lattice = prune(random_space(0), 3, 1, 5)
    again = SegmentLattice.from_tensors(lattice.to_tensors(), lattice.num_units)
    again = again.weighted(lattice.scores, lattice.lm_weight)
    assert torch.equal(again.total(), lattice.total())
    assert torch.equal(again.reference().total(), lattice.reference().total())
