from itertools import pairwise, product

import pytest
import torch
from toys import FEATURES, random_gmm

from asrstruct.acoustic.gmm.hcrf import HcrfOffsets, hcrf_of
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.model import describe, restore
from asrstruct.acoustic.neural.memm import Memm
from asrstruct.kernels.dispatch import plain_kernels
from asrstruct.spaces.dense import DenseSpace


def test_an_hcrf_starts_with_exactly_its_gmms_emissions():
    gmm, frames = random_gmm(), torch.randn(2, 7, 3)
    hcrf = hcrf_of(gmm, [HcrfOffsets(gmm, (1.0, 1.0, 1.0))])
    hcrf = restore(describe(hcrf), hcrf.state_dict(), FEATURES)
    with plain_kernels():
        assert torch.equal(hcrf(frames, None), gmm(frames, None))
    assert hcrf.inventory == gmm.inventory


def test_an_hcrfs_offsets_weigh_its_gaussians_own_moments():
    gmm, frames = random_gmm().double(), torch.randn(1, 4, 3).double()
    offsets = HcrfOffsets(gmm, (1.0, 2.0, 3.0))
    offsets.own.data.normal_()
    z = (gmm.standardise(frames)[0, :, None, None] - gmm.means) / gmm.variances.sqrt()
    moments = torch.cat([torch.ones_like(z[..., :1]), z, (z**2 - 1) / 2**0.5], -1)
    components = torch.einsum("td,gpd->tgp", gmm.statistics(frames)[0], gmm.coefficients())
    expected = (components + (moments * offsets()).sum(-1)).logsumexp(1)
    torch.testing.assert_close(hcrf_of(gmm, [offsets])(frames, None)[0], expected)


@pytest.mark.parametrize("leak", [0.0, 0.1])
def test_a_memms_search_sums_locally_normalised_paths(leak):
    torch.manual_seed(0)
    inventory = Inventory.spell({"a": [["a"]], "b": [["b"]]}, 2, 2)
    model = Memm(inventory, FEATURES, 4, 1, network="moments", context=1, leak=leak).double().eval()
    frames, lengths = torch.randn(1, 6, 3).double(), torch.tensor([4])
    logits, steps = model.log_posteriors(frames, lengths)[0].detach(), model.steps.double()
    local = steps[None] * logits[:, None].exp()
    local = local / local.sum(2, keepdim=True)
    # Those that the HMMs allow: they start at a word's start, and pay to leave its end.
    leave, total = {0: 0.5, 1: 0.5, 3: 0.4, 5: 0.4}, 0.0
    for path in product(range(6), repeat=4):
        if (
            path[0] in (0, 1, 2, 4)
            and path[-1] in leave
            and all(steps[p] > 0.2 for p in pairwise(path))
        ):
            later = torch.stack([local[t + 1][step] for t, step in enumerate(pairwise(path))])
            total += logits[0, path[0]].exp() * later.prod() * leave[path[-1]]
    space = DenseSpace.over(lengths, 6, 4, torch.zeros(3, 3).double())
    scores = space.likelihoods(model(frames, lengths), inventory.topology(torch.device("cpu")))
    found = space.weighted(scores, space.lm_weight).total()
    assert found.exp().item() == pytest.approx(float(total), rel=1e-5)
    trained_on = model.given_history(logits[None], torch.tensor([[0, 2, 2, 3, 4, 4]])).softmax(2)
    torch.testing.assert_close(trained_on[0, 3], local[3, 2], atol=1e-6, rtol=0)
