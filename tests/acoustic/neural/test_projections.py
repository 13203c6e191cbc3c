import numpy as np
import pytest
import scipy.linalg
import torch
from toys import FEATURES, inventory

from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.acoustic.neural.projections import Labelled, class_covariances, lda, semi_tied
from asrstruct.acoustic.neural.tandem import Tandem, shared_space
from asrstruct.frontend.derived import splice


def labelled(count=20000):
    """Classes with diagonal covariances, seen through a planted matrix."""
    torch.manual_seed(0)
    labels, mixing = torch.randint(6, (count,)), torch.randn(4, 4).double()
    clean = torch.randn(6, 4)[labels] + torch.randn(6, 4).exp()[labels] * torch.randn(count, 4)
    frames = clean.double() @ mixing.T
    utterances = [*zip(frames.split(999), labels.split(999), strict=True)]
    return frames, labels, mixing, Labelled(lambda shard: utterances[shard::3], 3)


def test_lda_solves_the_generalised_eigenproblem():
    frames, labels, _, data = labelled()
    means = torch.stack([frames[labels == c].mean(0) for c in range(6)])[labels]
    between, within = (np.cov(x.T, bias=True) for x in (means, frames - means))
    expected = scipy.linalg.eigh(between, within)[1][:, ::-1][:, :2].T
    np.testing.assert_allclose(lda(data, 7, 2).abs(), np.abs(expected), atol=1e-6)


def test_the_semi_tied_transform_undoes_a_planted_one_and_never_loses_likelihood():
    _, _, mixing, data = labelled()
    counts, covariances = class_covariances(data, 7, torch.eye(4).double())

    def likelihood(matrix):
        variances = (matrix @ covariances @ matrix.T).diagonal(0, 1, 2)
        return float(counts.sum() * matrix.slogdet()[1] - counts @ variances.log().sum(1) / 2)

    assert np.diff([likelihood(semi_tied(counts, covariances, n)) for n in range(8)]).min() > -1e-6
    product = (semi_tied(counts, covariances, 100) @ mixing).abs()
    assert (product.amax(1) / product.norm(dim=1)).min() > 0.995
    assert sorted(product.argmax(1).tolist()) == [0, 1, 2, 3]


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_singular_statistics_give_finite_matrices(scale):
    frames, labels = scale * torch.randn(50, 1).expand(-1, 3), torch.randint(2, (50,))
    matrix = lda(Labelled(lambda _: [(frames, labels)]), 3, 3)
    rotation = semi_tied(*class_covariances(Labelled(lambda _: [(frames, labels)]), 3, matrix))
    assert matrix.isfinite().all() and rotation.isfinite().all()


def test_splicing_repeats_the_edges():
    assert splice(torch.arange(3.0)[:, None], 1).tolist() == [[0, 0, 1], [0, 1, 2], [1, 2, 2]]


def test_bottlenecks_that_differ_by_an_affine_map_give_the_same_decorrelated_features():
    torch.manual_seed(0)
    hybrid = Hybrid(inventory(), FEATURES, 16, 2, networks=2, network="feed_forward", bottleneck=3)
    first, second = hybrid.eval().requires_grad_(False).networks
    second.load_state_dict(first.state_dict())
    second.narrow.weight.copy_(torch.randn(3, 3) @ first.narrow.weight)
    second.narrow.bias.normal_()
    frames = torch.randn(500, 3)
    tandem = Tandem.of(FEATURES, hybrid, shared_space(hybrid, [frames]), {"a": 0, "b": 1}, "")
    a, b = (tandem.without(group).convert(frames.repeat(1, 2)) for group in "ab")
    torch.testing.assert_close(a, b, atol=1e-3, rtol=0)
    assert torch.equal(a[:, :3], frames)
    torch.testing.assert_close(a[:, 3:].T.cov(correction=0), torch.eye(3), atol=1e-3, rtol=0)
