"""Scores of listed segments whose units are a few out of very many."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Segments, Topology
from asrstruct.segmental.listed_costs import cheaper_method
from asrstruct.segmental.monoids import product_scores
from asrstruct.semiring import LogSemiring

Method = Literal["auto", "recursion", "products"]
# Up to here, keeping the HMMs whole is faster, since the kernels then reuse their form of them.
_FEW_UNITS = 256


def _ranges(firsts: Tensor, counts: Tensor) -> Tensor:
    shifts = (firsts - counts.cumsum(0) + counts).repeat_interleave(counts)
    return torch.arange(len(shifts), device=shifts.device) + shifts


def select_units(hmms: Topology, units: Tensor) -> tuple[Topology, Tensor]:
    """The HMMs of ``units``, in that order, and where each of their states was."""
    firsts, ends = hmms.offsets[units], hmms.offsets[units + 1]
    states = _ranges(firsts, ends - firsts)
    offsets = torch.cat([firsts.new_zeros(1), (ends - firsts).cumsum(0)])
    first_arcs, end_arcs = (torch.searchsorted(hmms.targets, edge) for edge in (firsts, ends))
    arcs = _ranges(first_arcs, end_arcs - first_arcs)
    shifts = (offsets[:-1] - firsts).repeat_interleave(end_arcs - first_arcs)
    on_states = (hmms.pdfs[states], hmms.initial[states], hmms.final[states])
    on_arcs = (hmms.sources[arcs] + shifts, hmms.targets[arcs] + shifts, hmms.weights[arcs])
    return Topology(offsets, *on_states, *on_arcs), states


def joined_units(first: Topology, second: Topology, count: int | None = None) -> Topology:
    """The HMMs of ``first``, or so many of them, and then those of ``second``."""
    offsets = first.offsets if count is None else first.offsets[: count + 1]
    states = int(offsets[-1])
    arcs = int(torch.searchsorted(first.targets, states))
    before = (offsets[:-1], *(x[:states] for x in first[1:4]), *(x[:arcs] for x in first[4:]))
    moved = {name: getattr(second, name) + states for name in ("offsets", "sources", "targets")}
    return Topology(*map(torch.cat, zip(before, second._replace(**moved), strict=True)))


def _used(hmms: Topology, segments: Segments) -> tuple[Topology, Segments, Tensor | None]:
    if len(hmms.offsets) <= _FEW_UNITS or not segments.unit.numel():
        return hmms, segments, None
    units, slots = segments.unit.unique(return_inverse=True)
    some, states = select_units(hmms, units)
    return some, segments._replace(unit=slots), states


def sparse_scores(
    emissions: Tensor, hmms: Topology, lengths: Tensor, segments: Segments, method: Method
) -> Tensor:
    """The log-likelihoods of a flat list of segments, at a cost that unused units do not add to."""
    if not len(segments.unit):
        return emissions.flatten()[:0]
    hmms, segments, _ = _used(hmms, segments)
    if method != "recursion":
        on_cpu = Topology(*(x.cpu() for x in hmms)), Segments(*(x.cpu() for x in segments))
        if method == "products" or cheaper_method(emissions, *on_cpu, LogSemiring()) == "products":
            return product_scores(emissions, on_cpu[0], lengths, on_cpu[1], LogSemiring())
    return body("segments", emissions).listed_scores(emissions, hmms, lengths, segments)


def sparse_state_sums(
    values: Tensor,
    columns: Tensor,
    emissions: Tensor,
    hmms: Topology,
    lengths: Tensor,
    segments: Segments,
) -> Tensor:
    """The kernel ``state_sums``, likewise."""
    if not len(segments.unit):
        return values.flatten()[:0]
    hmms, segments, states = _used(hmms, segments)
    if states is not None:
        used, columns = columns[states].unique(return_inverse=True)
        values = values.index_select(2, used)
    kernel = body("segments", emissions)
    return kernel.state_sums(values, columns, emissions, hmms, lengths, segments)
