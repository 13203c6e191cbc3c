import itertools
import math

import numpy as np
import pytest
import torch

from asrstruct.acoustic.neural.lattice_free import Numerators, denominator_graph, lattice_free_mmi
from asrstruct.kernels.cpu import unit_graph as fast
from asrstruct.kernels.dispatch import plain_kernels
from asrstruct.kernels.plain import unit_graph as plain

PDFS = 7


def graph(leak=0.1, pairs=2, count=60):
    rng = np.random.default_rng(0)
    sequences = [rng.choice([1, 3, 5], 5) for _ in range(count)]
    return denominator_graph([np.insert(own, 2, 0) for own in sequences], pairs, leak)


def emissions(frames, batch, dtype=torch.float64):
    values = 3 * torch.randn(frames, batch, PDFS, generator=torch.Generator().manual_seed(1))
    return values.to(dtype).log_softmax(2)


def enumerated(own, frames):
    """The sum over all state sequences, each frame of which stays or enters, after any leak."""
    size, total = len(own.initial), 0.0
    steps = torch.zeros(size, size).double().index_put((own.sources, own.targets), own.weights)
    jumps, heard = torch.eye(size) + own.leak * own.initial, frames.exp()
    for path in itertools.product(range(size), repeat=len(frames) + 1):
        weight = own.initial[path[0]]
        for frame, (a, b) in zip(heard, itertools.pairwise(path), strict=True):
            entering = jumps[a] @ steps[:, b] * frame[own.first_pdfs[b]]
            weight = weight * (entering + jumps[a, b] * frame[own.later_pdfs[b]])
        total += weight
    return math.log(total)


@pytest.mark.parametrize("kernel", [plain, fast])
def test_the_denominator_is_the_sum_over_all_paths(kernel):
    own, values, lengths = graph(), emissions(3, 3), torch.tensor([3, 1, 0])
    totals, found = kernel.occupancies(values, own, lengths)
    expected = [enumerated(own, values[:n, b]) for b, n in enumerate(lengths)]
    np.testing.assert_allclose(totals, expected, atol=1e-9)
    np.testing.assert_allclose(found.sum(2), torch.arange(3)[:, None] < lengths, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_fast_denominator_is_the_plain_one(dtype):
    values, lengths = emissions(40, 19, dtype), torch.arange(19) * 2 + 4
    for own, twin in zip(
        *(kernel.occupancies(values, graph(), lengths) for kernel in (fast, plain)), strict=True
    ):
        torch.testing.assert_close(own, twin, atol=1e-4, rtol=1e-5)


def test_the_denominators_model_is_normalised_and_has_the_trigram_states_asked_for():
    for pairs, states in [(0, 4), (2, 6)]:
        own = graph(pairs=pairs)
        assert len(own.initial) == states
        np.testing.assert_allclose(torch.bincount(own.sources, own.weights), 1.0)
    assert len(graph(count=3).initial) == 4


CHUNKS = [
    (np.array([0, 1, 3, 0, 5]), np.array([-4.0, -0.4, 1.2, 2.9, 4.1, 9.0])),
    (np.array([5, 5, 1]), np.array([0.0, 1.0, 2.5, 4.0])),
]


def test_the_numerator_is_the_sum_over_paths_within_the_tolerance():
    values, lengths = emissions(5, 2), [5, 4]
    totals, _ = Numerators.of(CHUNKS, lengths, 5, 1.0).occupancies(values, torch.tensor(lengths))
    for row, ((units, edges), length) in enumerate(zip(CHUNKS, lengths, strict=True)):
        terms = []
        for path in itertools.product(range(len(units)), repeat=length):
            near = all(edges[n] - 1 < t + 0.5 < edges[n + 1] + 1 for t, n in enumerate(path))
            if near and all(b - a in (0, 1) for a, b in itertools.pairwise(path)):
                later = [units[b] + (a == b and units[b] > 0) for a, b in itertools.pairwise(path)]
                rest = sum(values[t, row, pdf] for t, pdf in enumerate(later, 1))
                first = units[path[0]]
                terms += [values[0, row, pdf] + rest for pdf in {first, first + (first > 0)}]
        assert totals[row] == pytest.approx(float(torch.stack(terms).logsumexp(0)))


def criteria(logits, chunks=CHUNKS, smoothing=0.0):
    numerators, priors = Numerators.of(chunks, [5, 4], 5, 1.0), emissions(1, 1)[0, 0]
    return lattice_free_mmi(
        logits, priors, torch.tensor([5, 4]), numerators, graph(), 0.5, smoothing
    )


def test_the_gradient():
    logits = emissions(5, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: criteria(x).loss, logits)
    with plain_kernels():
        assert torch.autograd.gradcheck(lambda x: criteria(x).loss, logits, fast_mode=True)


def test_smoothing_adds_the_cross_entropy_against_fixed_occupancies():
    logits, numerators = emissions(5, 2).requires_grad_(), Numerators.of(CHUNKS, [5, 4], 5, 1.0)
    scaled = 0.5 * (logits.detach() - emissions(1, 1)[0, 0])
    targets = numerators.occupancies(scaled, torch.tensor([5, 4]))[1]
    entropy = -(targets * logits.log_softmax(2).gather(2, numerators.pdfs.expand_as(targets))).sum()
    added = criteria(logits, smoothing=0.3).loss - criteria(logits).loss
    torch.testing.assert_close(added, 0.3 * entropy)
    gradients = (torch.autograd.grad(own, logits)[0] for own in (added, 0.3 * entropy))
    torch.testing.assert_close(*gradients)


def test_a_chunk_with_more_phones_than_frames_counts_for_nothing():
    crowded = (np.array([1, 3] * 20), np.linspace(0, 4, 41))
    logits = emissions(5, 2).requires_grad_()
    found = criteria(logits, [CHUNKS[0], crowded], 0.1)
    found.loss.backward()
    assert found.frames == 5
    assert logits.grad[:, 0].abs().sum() > 0
    assert not logits.grad[:, 1].any()
