import math

import numpy as np
import pytest
import torch
from enumeration import log_sum, state_paths
from hmmlearn.hmm import GMMHMM
from torch.distributions import Normal
from toys import random_gmm

from asrstruct.acoustic.forced_alignment import TranscriptBatch
from asrstruct.acoustic.gmm_estimation import reestimate, split

CPU = torch.device("cpu")


def test_emissions_are_mixture_densities_of_the_raw_features():
    model, features = random_gmm(), 3 * torch.randn(2, 7, 3)
    gaussians = Normal(
        model.centre + model.means * model.deviation, model.variances.sqrt() * model.deviation
    )
    components = gaussians.log_prob(features[:, :, None, None]).sum(-1) + model.weights.log()
    torch.testing.assert_close(model(features, torch.tensor([7, 7])), components.logsumexp(2))


def test_alignment_sums_over_every_path_of_the_transcript(kernels):
    model, features, lengths = random_gmm(), torch.randn(3, 4, 3), torch.tensor([4, 3, 3])
    transcripts = [[0, 1], [], [2, 2]]
    aligned = TranscriptBatch(model.inventory, transcripts, CPU).align(
        model, model.coefficients(), features, lengths
    )
    for row, words in enumerate(transcripts):
        emissions = model(features, lengths)[row, : lengths[row]]
        paths = state_paths(model.inventory.transcript_hmm(words)[0], emissions)
        assert aligned.totals[row] == pytest.approx(log_sum(w for _, w in paths), abs=1e-4)
    assert aligned.totals[2] == -math.inf
    assert not aligned.statistics[2].any()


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

    batch = TranscriptBatch(model.inventory, [[]], CPU)
    aligned = batch.align(model, model.coefficients(), features, torch.tensor([300]))
    statistics = torch.zeros(2, model.inventory.num_pdfs, 7, dtype=torch.float64)
    statistics[:, batch.pdfs[0]] = aligned.statistics[0].double()
    updated = reestimate(model, statistics, variance_floor=1e-6, smoothing=0.0)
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
