"""The approximate costs, against their definitions for one segment at a time."""

import itertools

import pytest
import torch
from enumeration import path_sum

from asrstruct.spaces.approximate_costs import APPROXIMATIONS
from asrstruct.spaces.dense import DenseSpace

FRAMES, SILENCE = 9, 3
REFERENCES = [[(1, 1, 4), (0, 4, 6), (1, 7, 9)], [], None]


def costs(name):
    space = DenseSpace.over(torch.tensor([FRAMES] * 3), FRAMES, 4, torch.zeros(4, 4))
    found = APPROXIMATIONS[name](space.segments, REFERENCES, FRAMES, 4)
    return found.expand_as(space.scores)


def frame_errors(reference, unit, start, end):
    said = dict.fromkeys(range(FRAMES), SILENCE)
    said |= {frame: word for word, a, b in reference for frame in range(a, b)}
    mean = sum(b - a for _, a, b in reference) / len(reference) if reference else FRAMES
    return sum(said[frame] != unit for frame in range(start, end)) / mean


def overlap_errors(reference, unit, start, end):
    shares = [(word, max(min(end, b) - max(start, a), 0) / (b - a)) for word, a, b in reference]
    accuracy = max((2 * e - 1 if word == unit else e - 1 for word, e in shares), default=-1)
    return sum(e for _, e in shares) - accuracy * (unit != SILENCE)


@pytest.mark.parametrize(("name", "plain"), [("frame", frame_errors), ("overlap", overlap_errors)])
def test_costs_match_their_definitions(name, plain):
    found = costs(name)
    for b, start, extent, unit in itertools.product(range(3), range(6), range(4), range(4)):
        expected = plain(REFERENCES[b] or [], unit, start, start + extent + 1)
        assert float(found[b, start, extent, unit]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", APPROXIMATIONS)
def test_the_reference_costs_nothing_and_a_deleted_word_about_one(name):
    pauses = [(SILENCE, frame, frame + 1) for frame in (0, 6, 7, 8)]
    assert path_sum(costs(name), 0, [*REFERENCES[0], *pauses[:2]]) == 0
    assert 0.8 < path_sum(costs(name), 0, [*REFERENCES[0][:2], *pauses]) <= 1
