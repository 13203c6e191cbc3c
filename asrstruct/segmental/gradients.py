"""Explicit derivative vectors of chosen segments (Gales et al. 2012, eq. 28)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.kernels.eager import eager
from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.plain.forward_mode import directional
from asrstruct.kernels.plain.logspace import log_sum
from asrstruct.kernels.structures import Topology
from asrstruct.segmental.arguments import checked_floats
from asrstruct.segmental.hmm_set import HmmSet

Emit = Callable[[dict[str, Tensor]], Tensor]
_TRANSITIONS = "transitions"
_DIRECTIONS_AT_ONCE = 16


class SegmentGradients(NamedTuple):
    """``log_likelihoods`` (segments,), and by name each parameter's derivatives (segments, ...).

    The entry ``transitions`` (segments, states, states + 1) is for the log-probabilities of the
    unit's arcs, from a state to a state or, in the last column, out of the unit. ``second`` holds
    the diagonal second derivatives, if they were asked for. All are zero where no path fits.
    """

    log_likelihoods: Tensor
    first: dict[str, Tensor]
    second: dict[str, Tensor]


class _Segment:
    """One segment's log-likelihood, as a function of its own frames and its unit's own pdfs."""

    def __init__(self, emissions: Tensor, hmms: Topology, unit: int, start: int, end: int) -> None:
        first, last = hmms.offsets[unit : unit + 2].tolist()
        self.frames = slice(start, end)
        self.pdfs, self._columns = hmms.pdfs[first:last].unique(return_inverse=True)
        self._emitted = emissions.detach()[self.frames, self.pdfs]
        inside = (hmms.sources >= first) & (hmms.sources < last)
        arcs = hmms.final.new_zeros(last - first, last - first)
        ends = (hmms.sources[inside] - first, hmms.targets[inside] - first)
        arcs = arcs.index_put(ends, hmms.weights[inside].exp(), accumulate=True).log()
        self._arcs = torch.cat([arcs, hmms.final[first:last, None]], 1).to(emissions.dtype)
        self._initial = hmms.initial[first:last].to(emissions.dtype)
        differentiate = torch.func.grad_and_value(self._total, (0, 1))
        (self.posteriors, self.arc_counts), self.total = differentiate(self._emitted, self._arcs)

    def _total(self, emitted: Tensor, arcs: Tensor) -> Tensor:
        onward = self._initial
        for frame in emitted[:, self._columns]:
            onward = log_sum((onward[: len(arcs)] + frame)[:, None] + arcs, 0)
        return onward[-1]

    def hessian(self) -> Tensor:
        """(frames, pdfs, frames, pdfs): the covariance of the occupancies."""
        return torch.func.jacrev(torch.func.grad(self._total))(self._emitted, self._arcs)

    def arc_variances(self) -> Tensor:
        hessian = torch.func.jacrev(torch.func.grad(self._total, 1), 1)(self._emitted, self._arcs)
        return torch.einsum("ijij->ij", hessian)


def _diagonal_seconds(
    emit: Callable[[Tensor], Tensor],
    parameter: Tensor,
    pdf_axis: int | None,
    segments: Sequence[_Segment],
    hessians: Sequence[Tensor],
) -> Tensor:
    """By the chain rule: slope' * hessian * slope + posteriors . curvature, for each element."""
    layout = parameter[None] if pdf_axis is None else parameter.movedim(pdf_axis, 0)
    size = layout[0].numel()

    def slope_and_curvature(one_hot: Tensor) -> tuple[Tensor, Tensor]:
        step = one_hot.view(layout.shape[1:]).expand_as(layout)
        step = (step[0] if pdf_axis is None else step.movedim(0, pdf_axis)).clone()
        slope = partial(directional, emit, direction=step)
        return slope(parameter), directional(slope, parameter, step)

    seconds = parameter.new_zeros(len(segments), len(layout), size)
    elements = torch.arange(size, device=parameter.device)
    for some in elements.split(_DIRECTIONS_AT_ONCE):
        one_hots = (some[:, None] == elements).to(parameter.dtype)
        slopes, curvatures = torch.func.vmap(slope_and_curvature)(one_hots)
        for out, segment, hessian in zip(seconds, segments, hessians, strict=True):
            slope, curvature = (x[:, segment.frames, segment.pdfs] for x in (slopes, curvatures))
            terms = torch.einsum("jtp,tpuq,juq->pqj", slope, hessian, slope)
            curved = torch.einsum("jtp,tp->pj", curvature, segment.posteriors)
            if pdf_axis is None:
                out[0, some] = (terms.sum((0, 1)) + curved.sum(0)).to(out.dtype)
            else:
                out[segment.pdfs[:, None], some] = (terms.diagonal().T + curved).to(out.dtype)
    seconds = seconds.view(len(segments), *layout.shape)
    return seconds[:, 0] if pdf_axis is None else seconds.movedim(1, pdf_axis % parameter.ndim + 1)


def _as_square(arcs: Sequence[Tensor], states: int) -> Tensor:
    """Stack (own states, own states + 1) tensors, keeping the exits in the last column."""
    padded = [torch.cat([pad(x[:, :-1], (0, states - len(x))), x[:, -1:]], 1) for x in arcs]
    return torch.stack([pad(x, (0, 0, 0, states - len(x))) for x in padded])


def _check(
    emissions: Tensor,
    parameters: Mapping[str, Tensor],
    hmms: HmmSet,
    segments: Sequence[tuple[int, int, int]],
    pdf_axis: int | None,
) -> None:
    frames, pdfs = emissions.shape
    if pdfs < hmms.num_pdfs:
        raise ValueError(f"emit gives {pdfs} pdfs; hmms needs {hmms.num_pdfs}")
    if not len(segments):
        raise ValueError("segments must hold at least one (unit, start, end)")
    for unit, start, end in segments:
        if not (0 <= unit < hmms.num_units and 0 <= start < end <= frames):
            raise ValueError(
                f"segments must be (unit, start, end) with unit below {hmms.num_units} and "
                f"0 <= start < end <= {frames}, not {(unit, start, end)}"
            )
    if pdf_axis is None:
        return
    for name, tensor in parameters.items():
        if not -tensor.ndim <= pdf_axis < tensor.ndim or tensor.shape[pdf_axis] != pdfs:
            raise ValueError(
                f"parameters[{name!r}] must have {pdfs} pdfs on pdf_axis={pdf_axis}; "
                f"its shape is {tuple(tensor.shape)}"
            )


@eager
def segment_gradients(
    emit: Emit,
    parameters: Mapping[str, Tensor],
    hmms: HmmSet,
    segments: Sequence[tuple[int, int, int]],
    *,
    second: bool = False,
    pdf_axis: int | None = None,
) -> SegmentGradients:
    """The derivatives of some segments' log-likelihoods in one utterance, written out.

    Args:
        emit: maps the ``parameters`` to emissions (frames, pdfs), by operations that
            ``torch.func`` can transform.
        parameters: floating-point tensors by name.
        hmms: one HMM for each unit.
        segments: (unit, start, end) triples, end exclusive.
        second: whether to compute the diagonal second derivatives too.
        pdf_axis: if each pdf's emissions depend only on its own slice of every parameter, the
            axis of those slices. Second derivatives then take all pdfs at once.

    The first derivatives cost one backward pass of ``emit`` for each segment. The second cost a few
    forward passes for each element of the parameters, or of one pdf's slice of them.
    """
    for name, tensor in parameters.items():
        if name == _TRANSITIONS or not (isinstance(tensor, Tensor) and tensor.is_floating_point()):
            raise TypeError(
                f"parameters[{name!r}] must be a floating-point tensor, not named {_TRANSITIONS}"
            )
    point = {name: tensor.detach() for name, tensor in parameters.items()}
    with torch.no_grad():
        raw, pull_back = torch.func.vjp(emit, point)[:2]
        emissions = checked_floats("the result of emit", raw, ("frames", "pdfs"))
        _check(emissions, point, hmms, segments, pdf_axis)
        size = len(segments) * sum(tensor.nbytes for tensor in point.values()) * (2 + second)
        require_memory(size, emissions.device, "segment_gradients", "pass fewer segments at once")
        topology = hmms.topology(emissions.device)
        parts = [_Segment(emissions, topology, *segment) for segment in segments]

        def gradient(part: _Segment) -> dict[str, Tensor]:
            seed = torch.zeros_like(raw)
            seed[part.frames, part.pdfs] = part.posteriors.to(raw.dtype)
            return pull_back(seed)[0]

        gradients, states = list(map(gradient, parts)), int(topology.offsets.diff().max())
        firsts = {name: torch.stack([found[name] for found in gradients]) for name in point}
        firsts[_TRANSITIONS] = _as_square([part.arc_counts for part in parts], states)
        seconds = {}
        if second:
            hessians = [part.hessian() for part in parts]
            for name, tensor in point.items():

                def vary(value: Tensor, name: str = name) -> Tensor:
                    return emit({**point, name: value}).to(emissions.dtype)

                seconds[name] = _diagonal_seconds(vary, tensor, pdf_axis, parts, hessians)
            seconds[_TRANSITIONS] = _as_square([part.arc_variances() for part in parts], states)
    return SegmentGradients(torch.stack([part.total for part in parts]), firsts, seconds)
