from itertools import groupby, product

import pytest
import torch

from asrstruct.acoustic.model import describe, restore
from asrstruct.acoustic.neural.ctc import CtcInventory
from asrstruct.acoustic.neural.frame_head import CtcWithFrameHead
from asrstruct.experiment.systems.frame_head import occupancies
from asrstruct.frontend.pretrained import PretrainedFeatures


@pytest.fixture
def model():
    torch.manual_seed(0)
    inventory = CtcInventory.of_letters({"ab": [("a", "b")]}, ["a", "b"], True)
    made = CtcWithFrameHead(
        inventory, PretrainedFeatures(8000, 5, 3, 160, ""), [0, 4, 1, 2], 3, 6, 2, 2
    )
    for network in made.networks:
        torch.nn.init.normal_(network.last.weight)
    made.log_priors = torch.randn(4)
    return made


def test_occupancies_are_those_of_every_path_that_spells_the_targets():
    torch.manual_seed(0)
    logits, spelled, frames = torch.randn(2, 5, 3).double(), [[1, 1, 2], [2]], [5, 3]
    found = occupancies(logits, torch.tensor([[1, 1, 2], [2, 0, 0]]), frames, [3, 1])
    for row, count in enumerate(frames):
        sums = torch.zeros(count, 3).double()
        for path in product(range(3), repeat=count):
            if [pdf for pdf, _ in groupby(path) if pdf] == spelled[row]:
                sums[range(count), path] += logits[row, range(count), path].sum().exp()
        torch.testing.assert_close(found[row, :count], sums / sums.sum(1, keepdim=True))


def test_padding_and_impossible_outputs_change_nothing_else(model):
    features = torch.randn(2, 9, 8)
    features[0, 2, 1] = -torch.inf
    together = model(features, torch.tensor([9, 4]))
    assert together.isfinite().all()
    torch.testing.assert_close(together[1:, :4], model(features[1:, :4], torch.tensor([4])))


def test_the_model_is_the_normalised_mean_of_its_members_and_is_restored(model):
    batch = torch.randn(1, 7, 8), torch.tensor([7])
    first, second = (model.alone(member)(*batch) for member in range(2))
    assert not torch.allclose(first, second)
    torch.testing.assert_close(model(*batch), ((first + second) / 2).log_softmax(2))
    restored = restore(describe(model), model.state_dict(), model.front_end)
    torch.testing.assert_close(restored(*batch), model(*batch))


def test_gradients(model):
    model, features = model.double(), torch.randn(2, 4, 8).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model(x, torch.tensor([4, 2])), [features])
