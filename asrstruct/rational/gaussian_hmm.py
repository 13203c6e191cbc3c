"""The small GMMs and HMMs that generative kernels are built on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asrstruct.errors import InputError
from asrstruct.kernels.plain.logspace import log_sum

_PASSES, _VARIANCE_FLOOR, _SPLIT, _LEAST_COUNT = 5, 0.05, 0.2, 1e-3


def checked_segments(segments: Sequence[Tensor], dim: int | None = None) -> list[Tensor]:
    """Each as float64 (frames, dim), on the CPU."""
    frames = [torch.as_tensor(segment).detach().double().cpu() for segment in segments]
    for number, x in enumerate(frames):
        dim = dim or (x.shape[-1] if x.ndim else 0)
        if x.ndim != 2 or not len(x) or x.shape[1] != dim or not x.isfinite().all():
            raise InputError(
                f"segment {number} must be finite, and (frames, {dim}) with a frame or more; "
                f"its shape is {(*x.shape,)}"
            )
    return frames


def padded(segments: Sequence[Tensor], dim: int | None = None) -> tuple[Tensor, Tensor]:
    """Float64 frames (batch, frames, dim), and lengths."""
    frames = checked_segments(segments, dim)
    return pad_sequence(frames, True), torch.tensor([len(x) for x in frames])


def safe_log(values: Tensor) -> Tensor:
    """Minus infinity at zero, with no gradient there."""
    return values.where(values > 0, 1.0).log().where(values > 0, -torch.inf)


class GaussianHmm(NamedTuple):
    """An HMM that starts in state 0, with diagonal Gaussians. With one state it is a GMM.

    Attributes:
        weights: (states, gaussians).
        means: (states, gaussians, dim).
        variances: (states, gaussians, dim).
        transitions: (states, states + 1) probabilities; the last column is for ending.

    Weights and transitions are divided by their rows' sums, so their derivatives are those under
    the constraint (Layton and Gales 2007, appendix A). All may have a batch axis in front.
    """

    weights: Tensor
    means: Tensor
    variances: Tensor
    transitions: Tensor

    def log_densities(self, frames: Tensor) -> Tensor:
        """(batch, frames, states, gaussians): log(weight * density) of (batch, frames, dim)."""
        precisions = self.variances.reciprocal()
        normalisers = ((2 * math.pi * self.variances).log() + self.means**2 * precisions).sum(-1)
        constants = safe_log(self.weights / self.weights.sum(-1, keepdim=True)) - normalisers / 2
        slopes = torch.cat([self.means * precisions, -precisions / 2], -1).flatten(-3, -2)
        terms = torch.cat([frames, frames.square()], -1) @ slopes.mT
        return terms.unflatten(-1, self.weights.shape[-2:]) + constants.unsqueeze(-3)

    def log_transitions(self) -> Tensor:
        return safe_log(self.transitions / self.transitions.sum(-1, keepdim=True))

    def log_likelihoods(self, segments: Sequence[Tensor]) -> Tensor:
        """(segments,), from each one's (frames, dim); -inf where no path fits."""
        frames, lengths = padded(segments, self.means.shape[-1])
        return forward(self.log_densities(frames), self.log_transitions(), lengths)

    @classmethod
    def fit(cls, segments: Sequence[Tensor], states: int = 1, gaussians: int = 1) -> GaussianHmm:
        """A left-to-right model by EM, with its Gaussians doubled until there are enough.

        Any state may also end a segment, so that none is too short.
        """
        if not len(segments) or min(states, gaussians) < 1:
            raise InputError("a model needs a segment, a state and a Gaussian")
        frames, lengths = padded(segments)
        times = torch.arange(frames.shape[1])
        parts = (times * states // lengths[:, None])[..., None] == torch.arange(states)
        floor = _VARIANCE_FLOOR * frames[times < lengths[:, None]].var(0, correction=0) + 1e-6
        steps = torch.eye(states, states + 1) + 0.1 * torch.eye(states + 1)[1:]
        model = _estimate(frames, parts[..., None].double(), steps.double(), floor)
        while True:
            for _ in range(_PASSES if states * model.weights.shape[1] > 1 else 0):
                with torch.enable_grad():
                    inputs = [model.log_densities(frames), model.log_transitions()]
                    inputs = [x.detach().requires_grad_() for x in inputs]
                    counts = torch.autograd.grad(forward(*inputs, lengths).sum(), inputs)  # type: ignore[call-arg]
                model = _estimate(frames, *counts, floor)  # type: ignore[call-arg]
            if (size := model.weights.shape[1]) >= gaussians:
                return model
            model = _split(model, min(size, gaussians - size))


def _estimate(frames: Tensor, shares: Tensor, steps: Tensor, floor: Tensor) -> GaussianHmm:
    counts = shares.sum((0, 1)) + _LEAST_COUNT
    means, squares = (
        torch.einsum("btsm,btd->smd", shares, x) / counts[..., None] for x in (frames, frames**2)
    )
    endings = steps[:, -1:] + _LEAST_COUNT * (1 + steps.sum(1, keepdim=True))
    steps = torch.cat([steps[:, :-1], endings], 1)
    variances = torch.maximum(squares - means**2, floor)
    return GaussianHmm(counts / counts.sum(1, True), means, variances, steps / steps.sum(1, True))


def _split(model: GaussianHmm, count: int) -> GaussianHmm:
    """Each state's ``count`` heaviest Gaussians become two."""
    order = model.weights.argsort(dim=1, descending=True, stable=True)
    weights = model.weights.gather(1, order)
    means, variances = (x.take_along_dim(order[..., None], 1) for x in model[1:3])
    step, halves = _SPLIT * variances[:, :count].sqrt(), weights[:, :count] / 2
    return model._replace(
        weights=torch.cat([halves, halves, weights[:, count:]], 1),
        means=torch.cat([means[:, :count] + step, means[:, :count] - step, means[:, count:]], 1),
        variances=torch.cat([variances[:, :count], variances], 1),
    )


def forward(log_densities: Tensor, log_transitions: Tensor, lengths: Tensor) -> Tensor:
    """(batch,) log-likelihoods, differentiable to any order."""
    emissions = log_sum(log_densities, 3)
    inside = torch.arange(emissions.shape[1]) < lengths[:, None]
    if (states := emissions.shape[2]) == 1:
        stays = log_transitions[..., 0, 0].where(lengths > 1, 0.0) * (lengths - 1)
        return emissions[..., 0].where(inside, 0.0).sum(1) + stays + log_transitions[..., 0, 1]
    onward = torch.full((len(lengths), states + 1), -torch.inf, dtype=emissions.dtype)
    onward[:, 0] = 0.0
    for frame, is_inside in zip(emissions.unbind(1), inside.unbind(1), strict=True):
        moved = log_sum((onward[:, :-1] + frame)[..., None] + log_transitions, 1)
        onward = moved.where(is_inside[:, None], onward)
    return onward[:, -1]
