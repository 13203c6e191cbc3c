import numpy as np
import pytest
import torch
from hmmlearn.hmm import GMMHMM
from torch.distributions import Normal
from toys import ListedFrames, random_gmm

from asrstruct.acoustic.gmm.baum_welch import BaumWelch, GaussianSettings
from asrstruct.acoustic.gmm.estimation import reestimate, share_out, split
from asrstruct.kernels.cpu.mixtures import accumulate, mean_coefficients
from asrstruct.kernels.dispatch import plain_kernels


def test_emissions_are_mixture_densities_of_the_raw_features():
    model, features = random_gmm(), 3 * torch.randn(2, 7, 3)
    gaussians = Normal(
        model.centre + model.means * model.deviation, model.variances.sqrt() * model.deviation
    )
    components = gaussians.log_prob(features[:, :, None, None]).sum(-1) + model.weights.log()
    torch.testing.assert_close(model(features, torch.tensor([7, 7])), components.logsumexp(2))


def uneven_gmm():
    """Pdf p has p + 1 Gaussians, scattered among unused ones: every remainder of four is met."""
    model = random_gmm()
    size = model.inventory.num_pdfs
    used = torch.rand(size, size).argsort(0) <= torch.arange(size)
    weights = used * (0.1 + torch.rand(size, size))
    means, variances = torch.randn(size, size, 3), 0.5 + torch.rand(size, size, 3)
    return model.with_mixtures(weights / weights.sum(0), means, variances)


@pytest.mark.parametrize("frames", [1, 15, 16, 17, 70])
@pytest.mark.parametrize("spread", [1, 30])
def test_ragged_scoring_agrees_with_the_plain_body(frames, spread):
    model, lengths = uneven_gmm(), torch.tensor([frames] * 3)
    features = spread * torch.randn(3, frames, 3)
    assert np.diff(model.ragged()[0]).tolist() == [*range(1, model.inventory.num_pdfs + 1)]
    with plain_kernels():
        expected = model(features, lengths)
    torch.testing.assert_close(model(features, lengths), expected, rtol=1e-5, atol=1e-4)


def test_ragged_statistics_are_the_gaussians_shares_of_the_frames():
    model, features = uneven_gmm(), torch.randn(20, 3)
    times, by = torch.randint(20, (90,)), torch.rand(90).double()
    pdfs, frames = torch.randint(model.inventory.num_pdfs, (90,)), model.statistics(features)
    occupied, sums = (times.numpy(), pdfs.numpy(), by.numpy()), np.zeros(model.ragged()[1].shape)
    accumulate(*model.ragged(), frames.numpy(), occupied, sums)
    shares = (model.shares(features[times], pdfs) * by)[..., None]
    expected = torch.zeros(*model.weights.shape, 7).double()
    expected.index_add_(1, pdfs, shares * frames[times])
    torch.testing.assert_close(model.padded(torch.from_numpy(sums)), expected, rtol=0, atol=1e-3)

    rows = (shares * model.coefficients()[:, pdfs]).sum(0).float()
    found = torch.from_numpy(mean_coefficients(*model.ragged(), frames.numpy(), occupied))
    torch.testing.assert_close(
        found, torch.zeros(20, 7).index_add(0, times, rows), rtol=0, atol=1e-3
    )


def test_a_step_of_em_agrees_with_hmmlearn():
    """With no words, the HMM is the silence states, each equally likely after each."""
    model, features = random_gmm(), torch.randn(1, 300, 3)
    peer = GMMHMM(2, 2, n_iter=1, init_params="", params="mw")
    peer.startprob_, peer.transmat_ = np.full(2, 0.5), np.full((2, 2), 0.5)
    peer.weights_, peer.means_, peer.covars_ = (
        tensor[:, :2].transpose(0, 1).double().numpy().copy()
        for tensor in (model.weights, model.means, model.variances)
    )
    peer.fit(model.standardise(features[0]).double().numpy())

    settings = GaussianSettings(2, 1, 1, variance_floor=1e-6, smoothing=1e-9)
    updated = BaumWelch(settings, ListedFrames(features), [[]]).improve(model)[0]
    np.testing.assert_allclose(updated.weights[:, :2].T, peer.weights_, atol=1e-4)
    np.testing.assert_allclose(updated.means[:, :2].transpose(0, 1), peer.means_, atol=1e-4)


def test_variances_are_the_scatter_but_never_below_the_floor():
    model = random_gmm()
    frames = torch.randn(500, 3) * torch.tensor([2.0, 1.0, 0.0])
    statistics = torch.zeros(2, model.inventory.num_pdfs, 7, dtype=torch.float64)
    statistics[0, 0] = model.statistics(frames).double().sum(0)
    updated = reestimate(model, statistics, variance_floor=0.01, smoothing=0.0)
    expected = model.standardise(frames).var(0, correction=0).clamp(min=0.01)
    torch.testing.assert_close(updated.variances[0, 0], expected)
    assert updated(frames[None], torch.tensor([500])).isfinite().all()


def test_splitting_needs_data_and_keeps_each_mean():
    model = random_gmm()
    counts = torch.zeros(model.inventory.num_pdfs)
    counts[1] = 1000
    grown = split(model, counts, gaussians=4, min_frames=20)
    assert (grown.weights > 0).sum(0).tolist() == [2, 4, *[2] * (len(counts) - 2)]
    torch.testing.assert_close(grown.state_moments()[0], model.state_moments()[0])


def test_each_pdf_is_split_to_its_own_size():
    model = random_gmm()
    wanted = 2 + torch.arange(model.inventory.num_pdfs)
    grown = split(model, torch.full(wanted.shape, 1e4), wanted, min_frames=20)
    assert (grown.weights > 0).sum(0).tolist() == wanted.tolist()


@pytest.mark.parametrize(
    ("total", "most", "expected"),
    [
        (13, 20, [1, 2, 4, 6]),
        (61, 50, [1, 10, 20, 30]),
        (13, 5, [1, 2, 5, 5]),
        (2, 5, [1, 1, 1, 1]),
        (100, 5, [5, 5, 5, 5]),
        (13, 1, [1, 1, 1, 1]),
    ],
)
def test_gaussians_are_shared_out_by_the_fourth_root_of_occupancy(total, most, expected):
    assert share_out(100 * torch.arange(4.0) ** 4, total, most).tolist() == expected
