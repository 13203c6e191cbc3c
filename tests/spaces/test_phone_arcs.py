import itertools

import pytest
import torch

from asrstruct.segmental import HmmSet, segment_scores
from asrstruct.semiring import TropicalSemiring
from asrstruct.spaces.phone_arcs import best_phones


@pytest.mark.parametrize("frames", [1, 2, 5, 9])
def test_the_best_phones_are_those_of_enumeration(frames):
    torch.manual_seed(frames)
    hmms, ways = HmmSet.left_to_right(3, 2), [[0, 1, 0], [2, 1], [1]]
    emissions = 3 * torch.randn(frames, 6, dtype=torch.float64)
    scores = segment_scores(emissions[None], hmms, None, frames, semiring=TropicalSemiring())[0]

    def weight_of(way, edges):
        spans = zip(way, edges, edges[1:], strict=False)
        return sum(scores[a, b - a - 1, unit].item() for unit, a, b in spans)

    paths = [
        (way, [0, *cuts, frames])
        for way in ways
        for cuts in itertools.combinations(range(1, frames), len(way) - 1)
    ]
    best = max(paths, key=lambda path: weight_of(*path))
    weight, way, edges = best_phones(emissions.numpy(), hmms.topology(torch.device("cpu")), ways)
    assert weight == pytest.approx(weight_of(*best))
    assert (weight == -torch.inf) if frames == 1 else (way, edges.tolist()) == best
