"""Fisher, generative and marginalised count kernels, by autograd in batches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.rational.counting import require_gram
from asrstruct.rational.gaussian_hmm import GaussianHmm, checked_segments, forward, padded

_BLOCKS = (*GaussianHmm._fields, "counts", "pair_counts")
_SEGMENTS_AT_ONCE = 256


@dataclass(frozen=True)
class GenerativeKernel:
    """The dot product of segments' derivatives of log-likelihood (Layton and Gales 2007, eq. 22).

    One model gives the Fisher kernel. Two give the generative kernel: the log-likelihood ratio,
    the first's derivatives, and minus the second's.

    Attributes:
        models: one or two.
        blocks: what the first derivatives are for: ``weights``, ``means``, ``variances`` or
            ``transitions``. ``counts`` and ``pair_counts`` are the expected uses of each Gaussian
            and of each transition, which make the marginalised count kernels.
        second: the blocks whose whole matrices of second derivatives are added. Each entry of
            such a block costs one more backward pass.
        normalise: divide a segment's features by its number of frames.
    """

    models: Sequence[GaussianHmm]
    blocks: Sequence[str] = ("weights", "means", "variances")
    second: Sequence[str] = ()
    normalise: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.models, GaussianHmm) or len(self.models) not in (1, 2):
            raise InputError("a generative kernel takes a list of one or two models")
        if wrong := [name for name in (*self.blocks, *self.second) if name not in _BLOCKS]:
            raise InputError(f"{wrong[0]!r} is not one of the blocks {', '.join(_BLOCKS)}")
        if not (self.blocks or self.second or len(self.models) == 2):
            raise InputError("a Fisher kernel needs a block of parameters")

    @torch.enable_grad()
    def _of_model(self, model: GaussianHmm, frames: Tensor, lengths: Tensor) -> dict[str, Tensor]:
        """Each segment has its own copy of the parameters, so one pass gives all gradients."""
        zeros = (torch.zeros_like(x) for x in (model.weights, model.transitions))
        free = {
            name: x.detach().double().expand(len(frames), *x.shape).requires_grad_()
            for name, x in zip(_BLOCKS, (*model, *zeros), strict=True)
        }
        copies = GaussianHmm(*(free[name] for name in GaussianHmm._fields))
        densities = copies.log_densities(frames) + free["counts"][:, None]
        totals = forward(densities, copies.log_transitions() + free["pair_counts"], lengths)
        if not totals.isfinite().all():
            shortest = int(lengths[~totals.isfinite()].min())
            raise InputError(f"a segment of {shortest} frames has no path through the model")
        slopes = torch.autograd.grad(totals.sum(), [*free.values()], create_graph=bool(self.second))
        first = {name: slope.flatten(1) for name, slope in zip(free, slopes, strict=True)}
        found = {"ratio": totals[:, None], **{name: first[name] for name in self.blocks}}
        for name in self.second:
            rows = [
                torch.autograd.grad(entry, free[name], retain_graph=True, materialize_grads=True)[0]
                for entry in first[name].sum(0)
            ]
            found[f"second {name}"] = torch.stack(rows, 1).flatten(1)
        return {name: values.detach() for name, values in found.items()}

    def features(self, segments: Sequence[Tensor]) -> dict[str, Tensor]:
        """Float64 (segments, size) by block, with ``ratio`` first if there are two models."""
        if not len(segments):
            raise InputError("there are no segments")
        segments = checked_segments(segments, self.models[0].means.shape[-1])
        order, batches = torch.tensor([len(x) for x in segments]).argsort(), []
        for rows in order.split(_SEGMENTS_AT_ONCE):
            frames, lengths = padded([segments[row] for row in rows])
            found, *other = (self._of_model(model, frames, lengths) for model in self.models)
            ratio = found.pop("ratio")
            for rival in other:
                both = {name: torch.cat([x, -rival[name]], 1) for name, x in found.items()}
                found = {"ratio": ratio - rival["ratio"], **both}
            found = {k: x / lengths[:, None] if self.normalise else x for k, x in found.items()}
            batches.append(found)
        return {name: torch.cat([b[name] for b in batches])[order.argsort()] for name in batches[0]}

    def __call__(self, rows: Sequence[Tensor], columns: Sequence[Tensor] | None = None) -> NDArray:
        """The Gram matrix of (frames, dim) segments, for scikit-learn. ``columns`` default to
        ``rows``. One that would not fit in memory raises ``MemoryError`` before it is begun."""
        sizes = [
            {name: x.numel() for name, x in zip(_BLOCKS, (*model, model[0], model[3]), strict=True)}
            for model in self.models
        ]
        dim = sum(size[name] for size in sizes for name in self.blocks)
        dim += sum(size[name] ** 2 for size in sizes for name in self.second)
        require_gram(len(rows), len(rows if columns is None else columns), 2 * dim)
        left = torch.cat([*self.features(rows).values()], 1)
        right = left if columns is None else torch.cat([*self.features(columns).values()], 1)
        return (left @ right.T).numpy()
