"""The noise and the channel under which one utterance is likeliest, for a clean GMM."""

from __future__ import annotations

import torch
from torch import Tensor

from asrstruct.acoustic.adaptation.vts_mismatch import Compensated, Mismatch, Noise
from asrstruct.acoustic.gmm.model import Gmm

_QUIET_SHARE, _FEWEST_QUIET = 0.2, 5
_VARIANCE_FLOOR = 1e-3  # a share of the clean speech's
_PRIOR_FRAMES = 2.0  # keeps what the utterance says nothing about where it is
_LEAST_COUNT = 0.01
_STEPS = (1.0, 0.5, 0.2)
_EXPANSIONS = 3  # of the series, for each set of occupancies


def clean_gaussians(model: Gmm, statics: int) -> tuple[Tensor, Tensor]:
    """Means and variances (gaussians * pdfs, orders, statics), of the front end's own frames."""
    means = (model.centre + model.deviation * model.means).flatten(0, 1)
    variances = (model.deviation.square() * model.variances).flatten(0, 1)
    return means.unflatten(1, (-1, statics)), variances.unflatten(1, (-1, statics))


def compensated(model: Gmm, mismatch: Mismatch, noise: Noise) -> Gmm:
    """The model of noisy speech, with a Gaussian for each pair of noise and clean Gaussian."""
    found = mismatch.compensate(*clean_gaussians(model, len(noise.channel)), noise)
    shape = (-1, *model.means.shape[1:])
    means = model.standardise(found.means.reshape(shape))
    variances = found.variances.reshape(shape) / model.deviation.square()
    weights = (noise.weights[:, None, None] * model.weights).flatten(0, 1)
    return model.with_mixtures(weights, means, variances)


def first_guess(
    model: Gmm, mismatch: Mismatch, frames: Tensor, statics: int, components: int
) -> Noise:
    """The quietest frames are the first noise, and ever louder ones the others.

    Noise only adds, so a band in which the louder frames fall short of clean speech has been
    attenuated. From a flat channel, EM would take such speech for noise.
    """
    speech = model.state_moments()[0][model.inventory.silence_pdfs :]
    speech = (model.centre + model.deviation * speech)[:, :statics].mean(0)
    by_level = frames[frames[:, 0].argsort()].unflatten(1, (-1, statics))
    quiet = max(int(_QUIET_SHARE * len(frames)), _FEWEST_QUIET)
    starts = [k * max(len(frames) - 2 * quiet, 0) // components for k in range(components)]
    parts = [by_level[start : start + quiet * (1 + bool(k))] for k, start in enumerate(starts)]
    floor = _VARIANCE_FLOOR * model.deviation.square().view(-1, statics)
    weights = 0.25 ** torch.arange(components).clamp(max=1)
    return Noise(
        weights / weights.sum(),
        torch.stack([part[:, 0].mean(0) for part in parts]),
        torch.stack([part.var(0, correction=0) + floor for part in parts]),
        mismatch.attenuation(by_level[len(frames) // 2 :, 0].mean(0) - speech),
    )


class _Counts:
    """The statistics (components, gaussians, ...) of the Gaussians that an utterance occupies."""

    def __init__(
        self, model: Gmm, noisy: Gmm, frames: Tensor, occupied: tuple[Tensor, ...], statics: int
    ) -> None:
        times, pdfs, sizes = occupied
        shares = noisy.shares(frames[times], pdfs) * sizes
        centred = frames[times] - model.centre
        moments = torch.cat([torch.ones_like(centred[:, :1]), centred, centred.square()], 1)
        present, places = pdfs.unique(return_inverse=True)
        members = torch.nn.functional.one_hot(places).T
        sums = ((shares[:, None] * members) @ moments).unflatten(0, (-1, len(model.weights)))
        gaussian, pdf = (sums[..., 0].sum(0) > _LEAST_COUNT).nonzero().T
        sums, rows = sums[:, gaussian, pdf], gaussian * model.weights.shape[1] + present[pdf]
        clean_means, clean_variances = clean_gaussians(model, statics)
        self.clean = clean_means[rows], clean_variances[rows]
        self.counts = sums[..., :1, None]
        means, squares = (sums[..., 1:] / sums[..., :1].clamp(min=1e-10)).chunk(2, -1)
        self.means = (means + model.centre).unflatten(2, (-1, statics))
        self.variances = (squares - means.square()).clamp(min=0).unflatten(2, (-1, statics))

    def scatter(self, found: Compensated) -> Tensor:
        return self.variances + (self.means - found.means).square()

    def auxiliary(self, found: Compensated) -> float:
        terms = found.variances.log() + self.scatter(found) / found.variances
        return -float((self.counts * terms).sum(dtype=torch.float64)) / 2


def _steps(counts: _Counts, now: Compensated, noise: Noise, spread: Tensor) -> tuple[Tensor, ...]:
    """A Gauss-Newton step for the noises' means and the channel, and factors for the variances."""
    components, statics = noise.means.shape
    choice = torch.eye(components)[:, None, None, :, None]
    of_channel = torch.eye(statics) - now.slopes
    jacobian = torch.cat([(now.slopes[..., None, :] * choice).flatten(3), of_channel], 3)
    weights = (counts.counts / now.variances)[:, :, 0].flatten()
    jacobian, errors = jacobian.flatten(0, 2), (counts.means - now.means)[:, :, 0].flatten()
    damping = torch.diag(_PRIOR_FRAMES / spread.repeat(components + 1))
    curvature = (jacobian.T * weights) @ jacobian + damping
    step = torch.linalg.solve(curvature.double(), (jacobian.T @ (weights * errors)).double())

    pull = counts.counts / now.variances
    wanted, present = (
        (x @ now.slopes.square()).sum(1) * noise.variances + _PRIOR_FRAMES
        for x in (pull * counts.scatter(now) / now.variances, pull)
    )
    return *step.float().view(-1, statics).split([components, 1]), wanted / present


def improve(
    model: Gmm,
    noisy: Gmm,
    mismatch: Mismatch,
    noise: Noise,
    frames: Tensor,
    occupied: tuple[Tensor, ...],
) -> Noise:
    """One step of generalised EM, from the (frame, pdf, size) of each occupancy under ``noisy``."""
    statics = len(noise.channel)
    counts = _Counts(model, noisy, frames, occupied, statics)
    spread = model.deviation.square().view(-1, statics)
    now = mismatch.compensate(*counts.clean, noise)
    best = counts.auxiliary(now)
    weights = counts.counts.sum((1, 2, 3)) + _PRIOR_FRAMES * noise.weights
    for _ in range(_EXPANSIONS):
        of_means, (of_channel,), factors = _steps(counts, now, noise, spread[0])
        for size in _STEPS:
            variances = (noise.variances * factors**size).clamp(min=_VARIANCE_FLOOR * spread)
            means, channel = noise.means + size * of_means, noise.channel + size * of_channel
            tried = Noise(weights / weights.sum(), means, variances, channel)
            now = mismatch.compensate(*counts.clean, tried)
            if (found := counts.auxiliary(now)) >= best:
                noise, best = tried, found
                break
        else:
            break
    return noise
