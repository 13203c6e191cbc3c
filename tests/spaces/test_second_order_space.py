import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch

from asrstruct.spaces.dense import DenseSpace
from asrstruct.spaces.phone_graph import PhoneGraph
from asrstruct.spaces.second_order import SecondOrderSpace

LOOP, WORDS = [[[0]], [[1]]], [[[0, 1], [1]], [[0]], [[1, 1, 0]]]
MEANS = [1.3, 2.4, 1.0]


def space_of(lexicon, weight, seed, frames=6, transcripts=None):
    torch.manual_seed(seed)
    lengths, size = torch.tensor([frames, frames - 2, 0]), len(lexicon) + 1
    dense = DenseSpace.over(lengths, frames, 3, torch.zeros(3, 3).double(), transcripts)
    lm, scores = torch.randn(size, size).double(), torch.randn(dense.scores.shape).double()
    scores[torch.rand(scores.shape) < 0.1] = -math.inf
    space = SecondOrderSpace.of(dense, lm, lexicon, PhoneGraph.of(lexicon), MEANS)
    return replace(space.penalised(scores, 0.7, 0.3), rate_weight=torch.tensor(weight).double())


def paths(space, row, time=0, left=()):
    """Every (words, segments) from this time on, with the phones ``left`` of a word to come."""
    frames = int(space.lengths[row])
    if not left:
        if time == frames:
            yield (), ()
            return
        yield from paths(space, row, time + 1)
        for word, ways in enumerate(space.lexicon):
            for words, rest in (path for way in ways for path in paths(space, row, time, way)):
                yield (word, *words), rest
        return
    for end in range(time + 1, min(time + 3, frames) + 1):
        for words, rest in paths(space, row, end, left[1:]):
            yield words, ((left[0], time, end), *rest)


def weight_of(space, row, words, segments):
    scores, total = space.scores[row].numpy(), -0.3 * len(words)
    total += sum(0.7 * float(space.lm[row, a, b]) for a, b in pairwise([-1, *words, -1]))
    total += sum(scores[start, end - start - 1, unit] for unit, start, end in segments)
    spoken = {time for _, start, end in segments for time in range(start, end)}
    total += sum(scores[t, 0, -1] for t in range(int(space.lengths[row])) if t not in spoken)
    for (u, a, b), (v, c, d) in pairwise(segments):
        total += (
            float(space.rate_weight) * ((b - a) / MEANS[u] - (d - c) / MEANS[v]) ** 2 * (b == c)
        )
    return total


@pytest.mark.parametrize("weight", [-3.0, -0.4, 0.0, 0.8])
@pytest.mark.parametrize("lexicon", [LOOP, WORDS], ids=["loop", "lexicon"])
def test_the_best_path_and_the_alignment_are_those_of_enumeration(lexicon, weight):
    said = [(0, 1), (1, 0, 1, 0, 1), ()]
    for seed in range(4):
        space = space_of(lexicon, weight, seed, transcripts=said)
        for row in range(3):
            scored = [(weight_of(space, row, *path), *path) for path in paths(space, row)]
            for own, among in (
                (space, scored),
                (space.reference(), [x for x in scored if x[1] == said[row]]),
            ):
                best, words, segments = max(among, default=(-math.inf, None, None))
                assert float(own.total(maximum=True)[row]) == pytest.approx(best)
                if best > -math.inf:
                    assert own.best_path()[row] == [*segments]
                    assert tuple(word for word, _, _ in own.best_words()[row]) == words
                else:
                    assert own.best_path()[row] is None


def test_with_no_rate_a_loop_is_the_first_order_search():
    space = space_of(LOOP, 0.0, 0, frames=30)
    dense = DenseSpace.over(space.lengths, 30, 3, space.lm).penalised(
        space.scores.clone(), 0.7, 0.3
    )
    assert space.best_path()[:2] == dense.best_path()[:2]
    np.testing.assert_allclose(space.total(True)[:2], dense.total(True)[:2], atol=1e-5)


def test_the_best_weight_has_the_gradient_of_its_path():
    space = space_of(WORDS, -0.4, 1)
    inputs = [
        space.scores.nan_to_num(neginf=-50),
        space.lm_weight,
        space.rate_weight,
        space.pair_scores,
    ]

    def total(*values):
        names = ("scores", "lm_weight", "rate_weight", "pair_scores")
        return replace(space, **dict(zip(names, values, strict=True))).total(maximum=True)

    assert torch.autograd.gradcheck(total, [x.clone().requires_grad_() for x in inputs])
    with pytest.raises(ValueError, match="does not sum"):
        space.total()
