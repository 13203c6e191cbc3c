import itertools
import math
import random

import pytest
import torch
from enumeration import log_sum, random_hmm, state_paths

from asrstruct.kernels.dispatch import body
from asrstruct.segmental.hmm_set import pack


@pytest.mark.parametrize("seed", range(5))
def test_counts_match_enumeration(kernels, seed):
    torch.manual_seed(seed)
    rng = random.Random(seed)
    hmms, lengths = [random_hmm(rng, 3) for _ in range(4)], [5, 3, 1, 0]
    emissions, topology = torch.randn(4, 5, 3, dtype=torch.float64), pack(hmms)
    found = body("alignment", emissions).align(emissions, topology, torch.tensor(lengths))

    occupancies = torch.zeros_like(found.occupancies)
    arcs = dict.fromkeys(
        zip(topology.sources.tolist(), topology.targets.tolist(), strict=True), 0.0
    )
    for b, base in enumerate(topology.offsets[:-1].tolist()):
        paths = list(state_paths(hmms[b], emissions[b, : lengths[b]])) if lengths[b] else []
        total = log_sum(weight for _, weight in paths)
        assert float(found.totals[b]) == pytest.approx(total)
        for states, weight in paths:
            occupancies[b, range(len(states)), states] += math.exp(weight - total)
            for source, target in itertools.pairwise(states):
                arcs[base + source, base + target] += math.exp(weight - total)
    torch.testing.assert_close(found.occupancies, occupancies)
    assert found.arc_counts.tolist() == pytest.approx(list(arcs.values()))
