import math
import random

import pytest
import torch
from enumeration import random_hmm, state_paths

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Segments
from asrstruct.segmental.hmm_set import pack


@pytest.fixture(params=range(3))
def case(request):
    torch.manual_seed(request.param)
    rng = random.Random(request.param + 10)
    hmms = [random_hmm(rng, 3) for _ in range(4)]
    segments = Segments(*(torch.randint(size, (60,)) for size in (2, 20, 4, 4)))
    return torch.randn(2, 20, 3, dtype=torch.float64), hmms, torch.tensor([20, 18]), segments


def test_listed_scores_are_entries_of_all_scores(kernels, case):
    emissions, hmms, lengths, segments = case
    kernel = body("segments", emissions)

    def listed(emissions):
        return kernel.listed_scores(emissions, pack(hmms), lengths, segments)

    expected = kernel.all_scores(emissions, pack(hmms), lengths, 4)[tuple(segments)]
    torch.testing.assert_close(listed(emissions), expected)
    assert torch.autograd.gradcheck(
        lambda e: listed(e).nan_to_num(neginf=0.0), emissions.requires_grad_(), fast_mode=True
    )


def test_state_sums_match_enumeration(kernels, case):
    emissions, hmms, lengths, segments = case
    topology = pack(hmms)
    columns = torch.arange(len(topology.pdfs))
    values = torch.randn(2, 20, len(columns), dtype=torch.float64)

    def sums(values):
        return body("segments", values).state_sums(
            values, columns, emissions, topology, lengths, segments
        )

    expected = []
    for b, start, extent, unit in torch.stack(segments, 1).tolist():
        fits = start + extent < lengths[b]
        paths = list(state_paths(hmms[unit], emissions[b, start : start + extent + 1])) * int(fits)
        own = values[b, start:, topology.offsets[unit] :]
        weighted = sum(
            math.exp(w) * sum(own[t, s] for t, s in enumerate(path)) for path, w in paths
        )
        expected.append(float(weighted / sum(math.exp(w) for _, w in paths)) if paths else 0.0)
    assert sums(values).tolist() == pytest.approx(expected, abs=1e-9)
    assert torch.autograd.gradcheck(sums, values.requires_grad_(), fast_mode=True)
