import math
import random
from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import torch

from asrstruct.errors import InputError
from asrstruct.lattice.lattice import Lattice
from asrstruct.rational import Transducer, acceptor, gram_matrix, ngram_counter, rational_kernel
from asrstruct.semiring import LogSemiring, RealSemiring, TropicalSemiring, VectorSemiring

SEMIRINGS = [RealSemiring(), LogSemiring(), TropicalSemiring(), VectorSemiring(2)]


def random_transducer(seed, semiring):
    draw, labels = random.Random(seed), ["a", "b", None, None]
    torch.manual_seed(seed)
    arcs = [
        (*sorted(draw.sample(range(4), 2)), *draw.choices(labels, k=2), torch.randn(semiring.shape))
        for _ in range(9)
    ]
    return Transducer.of(
        arcs, {n: torch.rand(semiring.shape) for n in (2, 3)}, semiring, "ab", "ab"
    )


def paths(own, state=0):
    if state in own.finals:
        yield "", "", own.final_weights[own.finals.index(state)]
    for (source, target, a, b), weight in zip(own.arcs, own.weights, strict=True):
        for read, written, rest in paths(own, target) if source == state else ():
            yield (a or "") + read, (b or "") + written, own.semiring.times(weight, rest)


@pytest.mark.parametrize("semiring", SEMIRINGS)
def test_composition_gives_each_pair_of_paths_once(semiring):
    for seed in range(15):
        first, second = random_transducer(seed, semiring), random_transducer(seed + 99, semiring)
        pairs = [
            (read, written, semiring.times(x, y))
            for read, middle, x in paths(first)
            for written, again, y in paths(second)
            if middle == again
        ]
        composed = first @ second.inverse()
        assert Counter(path[:2] for path in paths(composed)) == Counter(path[:2] for path in pairs)
        weights = torch.stack([semiring.zero(first.weights), *(path[2] for path in pairs)])
        torch.testing.assert_close(composed.shortest_distance(), semiring.sum(weights, 0))


def cycle(weight, semiring=None):
    return Transducer.of(
        [(0, 1, "a", "a", weight), (1, 0, "b", "b"), (1, 2, "a", "a")], [2], semiring
    )


def test_cycles_are_summed_and_differentiated():
    assert float(cycle(0.999).shortest_distance()) == pytest.approx(999)
    assert float(cycle(math.log(0.5), LogSemiring()).shortest_distance()) == pytest.approx(0)
    assert float(cycle(0.0, TropicalSemiring()).shortest_distance()) == 0
    for own in (cycle(0.5), random_transducer(0, RealSemiring())):
        weights = own.weights.clone().requires_grad_()
        assert torch.autograd.gradcheck(
            lambda x, t=own: replace(t, weights=x).shortest_distance(), weights
        )


@pytest.mark.parametrize(
    "diverging",
    [
        cycle(1.0),
        cycle(-1.0),
        cycle(2.0),
        cycle(0.0, LogSemiring()),
        cycle(0.1, TropicalSemiring()),
    ],
)
def test_a_weight_that_diverges_is_refused(diverging):
    with pytest.raises(InputError, match="diverges"):
        diverging.shortest_distance()


def test_mismatches_are_refused():
    with pytest.raises(InputError, match="writes 'x', which the second does not read"):
        acceptor("ax") @ acceptor("ab")
    with pytest.raises(InputError, match="cannot read 'c'"):
        gram_matrix(ngram_counter("ab", 1), ["abc"])
    with pytest.raises(InputError, match="different semirings"):
        cycle(0.5) @ cycle(0.5, LogSemiring())
    with pytest.raises(MemoryError, match="a Gram matrix of 3,000,000 by 3,000,000"):
        gram_matrix(ngram_counter("ab", 1), ["a"] * 3_000_000)


@pytest.mark.parametrize(("order", "gap"), [(1, 0.0), (2, 0.0), (2, 0.5), (3, 1.0)])
def test_ngram_kernels_count_shared_subsequences(order, gap):
    def counts(text):
        found = Counter()
        for places in combinations(range(len(text)), order):
            found[tuple(text[n] for n in places)] += gap ** (places[-1] - places[0] + 1 - order)
        return found

    texts, counter = ["abcab", "cabba", "a", ""], ngram_counter("abc", order, gap)
    expected = [[sum(n * counts(b)[k] for k, n in counts(a).items()) for b in texts] for a in texts]
    found = [
        [float(rational_kernel(acceptor(a), acceptor(b), counter)) for b in texts] for a in texts
    ]
    np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(gram_matrix(counter, texts), expected)
    np.testing.assert_allclose(
        gram_matrix(counter, texts[1:], np.array(texts[:2], object)), np.array(expected)[1:, :2]
    )


def test_a_lattice_counts_its_paths_by_their_posteriors():
    scores = np.log([1, 3, 1, 1, 1])
    lattice = Lattice.from_arcs(
        [0, 0, 1, 2, 2], [1, 1, 2, 3, 3], [1, 2, 0, 1, 2], ["", *"ab"], scores, 0 * scores, 0, 3
    )
    gram = gram_matrix(ngram_counter("ab", 2), [lattice], ["aa", "ab", "ba"])
    np.testing.assert_allclose(gram, [[1 / 8, 1 / 8, 3 / 8]])
