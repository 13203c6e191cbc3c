import numpy as np
import pytest
import torch

from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.frontend.derived import Stacked
from asrstruct.frontend.spectral import FeatureConfig
from asrstruct.scorespace.evidence import Evidence
from asrstruct.spaces.dense import DenseSpace
from asrstruct.spaces.pruning import prune


def test_a_faster_model_scores_all_its_frames_of_each_segment():
    torch.manual_seed(0)
    config, pronunciations = FeatureConfig(8000, "fbank", 4, deltas=0), {"a": [["a"]], "b": [["b"]]}
    stacked, frames = Stacked.of([config], 3), torch.randn(2, 11, 4)
    slow, fast = (
        Gmm(Inventory.spell(pronunciations, 1, 1), stacked),
        Gmm(Inventory.spell(pronunciations, 2, 2), config),
    )
    fast.means.normal_()
    lengths = torch.tensor([4, 3])
    dense = DenseSpace.over(lengths, 4, 3, torch.zeros(3, 3), None)
    scores = dense.likelihoods(torch.zeros(2, 4, 3), slow.inventory.topology(lengths.device))
    lattice = prune(dense.weighted(scores, torch.tensor(1.0)), 100.0, 100.0, 100.0)
    features = {"slow": torch.stack([stacked.convert(own) for own in frames]), "fast": frames}
    evidence = Evidence(lattice, features, {"slow": slow, "fast": fast})
    emissions, found = evidence.emissions("fast").double(), evidence.likelihoods("fast")
    assert emissions.shape[1] == 12 and lattice.segments.unit.unique().tolist() == [0, 1, 2]

    for score, (row, start, extent, unit) in zip(
        found, zip(*lattice.segments, strict=True), strict=True
    ):
        own = emissions[row, 3 * start : 3 * (start + extent + 1)]
        if unit == 2:
            expected = (own[:, :2].logsumexp(1) - np.log(2)).sum()
        else:
            first, second = fast.inventory.chains[unit][0]
            paths = [own[:t, first].sum() + own[t:, second].sum() for t in range(1, len(own))]
            expected = (
                torch.stack(paths).logsumexp(0) + (len(own) - 2) * np.log(0.6) + 2 * np.log(0.4)
            )
        assert score.item() == pytest.approx(expected.item(), abs=1e-3)
