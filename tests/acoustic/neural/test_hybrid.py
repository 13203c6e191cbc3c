import pytest
import torch
from toys import random_gmm, random_hybrid

from asrstruct.acoustic.model import by_utterance_model, describe, restore
from asrstruct.acoustic.neural.augmentation import Augmentation


def test_emissions_are_posteriors_over_priors():
    model = random_hybrid()
    emissions = model(torch.randn(2, 9, 3), torch.tensor([9, 9]))
    torch.testing.assert_close((emissions + model.log_priors).exp().sum(2), torch.ones(2, 9))


@pytest.mark.parametrize("length", [1, 2, 7, 12])
def test_padding_and_the_rest_of_the_batch_change_nothing(length):
    model, features = random_hybrid(), torch.randn(2, 15, 3)
    together = model(features, torch.tensor([length, 15]))
    alone = model(features[:1, :length], torch.tensor([length]))
    torch.testing.assert_close(together[:1, :length], alone)


def test_each_utterance_is_scored_by_its_own_fold():
    model, features, lengths = random_hybrid(), torch.randn(3, 6, 3), torch.tensor([6, 6, 6])
    members = [model.alone(0), model.alone(1)]
    own = [members[fold] for fold in (1, 0, 1)]
    emissions = by_utterance_model(lambda member, *inputs: member(*inputs), own, features, lengths)
    assert not torch.allclose(members[0](features, lengths), members[1](features, lengths))
    for row, fold in enumerate([1, 0, 1]):
        torch.testing.assert_close(emissions[row], members[fold](features, lengths)[row])


@pytest.mark.parametrize("make", [random_gmm, random_hybrid])
def test_models_are_restored_whole_and_follow_the_device(make):
    model, features, lengths = make(), torch.randn(2, 6, 3), torch.tensor([6, 4])
    again = restore(describe(model), model.state_dict())
    assert torch.equal(again(features, lengths), model(features, lengths))
    emissions = again.to("meta")(features.to("meta"), lengths.to("meta"))
    assert emissions.is_meta and emissions.shape == (2, 6, model.inventory.num_pdfs)


def test_a_change_of_tempo_keeps_targets_with_their_frames():
    torch.manual_seed(0)
    targets, seen = torch.arange(40).expand(2, -1), set()
    for _ in range(5):
        features, lengths, moved = Augmentation(tempo=0.3)(
            targets[..., None].expand(-1, -1, 4).float(), torch.tensor([40, 20]), targets, 4, 4
        )
        assert torch.equal(features[..., 0].long(), moved)
        assert lengths.tolist() == [moved.shape[1], int((moved[1] < 20).sum())]
        seen.add(moved.shape[1])
    assert len(seen) > 1
