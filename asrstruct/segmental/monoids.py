"""Monoid features (van Dalen and Gales, 2013): each frame as a matrix over a unit's states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from asrstruct.kernels.eager import eager
from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.structures import Segments, Topology
from asrstruct.segmental.arguments import checked_emissions, checked_lengths, semiring_or_log
from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.semiring import RangeProducts, Semiring
from asrstruct.semiring.matrices import identity


class FrameMatrices(NamedTuple):
    """Semiring elements, whose own axes follow those given here.

    ``matrices`` is (batch, units, frames, states, states); entry ``[i, j]`` is the weight of
    emitting the frame in state ``i`` and then moving to ``j``. ``initial`` and ``final``, the
    report's lambda and rho, are (units, 1, states). The last state is an exit that emits nothing,
    and the only final one. A unit with fewer states than others has unreachable ones before it.
    """

    matrices: Tensor
    initial: Tensor
    final: Tensor


class _Automata(NamedTuple):
    """Some units as dense log weights. ``pdfs`` is -1 for the states that do not emit."""

    pdfs: Tensor
    transitions: Tensor
    initial: Tensor
    final: Tensor

    @classmethod
    def of(cls, hmms: Topology, units: Tensor, size: int, like: Tensor) -> _Automata:
        counts = hmms.offsets.diff()
        slots = torch.full_like(counts, -1)
        slots[units] = torch.arange(len(units), device="cpu")
        slots = slots.repeat_interleave(counts)
        firsts = hmms.offsets[:-1].repeat_interleave(counts)
        places = torch.arange(len(slots), device="cpu") - firsts
        states, arcs = slots >= 0, slots[hmms.sources] >= 0
        cells = slots[states], places[states]
        sources, targets = hmms.sources[arcs], hmms.targets[arcs]

        pdfs = hmms.pdfs.new_full((len(units), size), -1)
        transitions = hmms.weights.new_full((len(units), size, size), -torch.inf)
        initial, final = transitions[:, 0].clone(), transitions[:, 0].clone()
        pdfs[cells], initial[cells], final[:, -1] = hmms.pdfs[states], hmms.initial[states], 0.0
        transitions[slots[sources], places[sources], places[targets]] = hmms.weights[arcs]
        transitions[..., -1][cells] = hmms.final[states]
        return cls(pdfs.to(like.device), transitions.to(like), initial.to(like), final.to(like))


def _within(emissions: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The emissions with -inf in the padding and in a last column, and where the padding is."""
    padding = torch.arange(emissions.shape[1], device=emissions.device) >= lengths[:, None]
    emissions = emissions.masked_fill(padding[..., None], -torch.inf)
    return torch.nn.functional.pad(emissions, (0, 1), value=-torch.inf), padding


@eager
def frame_matrices(
    emissions: Tensor,
    hmms: HmmSet,
    lengths: Tensor | Sequence[int] | None = None,
    *,
    semiring: Semiring | None = None,
) -> FrameMatrices:
    """One matrix for each frame and unit, such that a segment's is the product of its frames'.

    Args:
        emissions: log-likelihoods, (batch, frames, pdfs).
        hmms: one HMM for each unit.
        lengths: (batch,) frame counts. Frames beyond them get the identity matrix.
        semiring: by default the log semiring.

    ``initial`` times a product times ``final`` is that segment's entry of ``segment_scores``. The
    time and the memory are O(batch * units * frames * states^2).
    """
    emissions, semiring = checked_emissions(emissions, hmms), semiring_or_log(semiring)
    lengths, topology = checked_lengths(lengths, emissions), hmms.topology(torch.device("cpu"))
    size = int(topology.offsets.diff().max()) + 1
    shape = (len(emissions), hmms.num_units, emissions.shape[1], size, size, *semiring.shape)
    require_memory(
        2 * math.prod(shape) * emissions.element_size(),
        emissions.device,
        f"frame_matrices of shape {shape}",
        "pass fewer or shorter utterances, or use listed_segment_scores",
    )
    automata = _Automata.of(topology, torch.arange(hmms.num_units, device="cpu"), size, emissions)
    emissions, padding = _within(emissions, lengths)
    emitted = emissions[:, :, automata.pdfs, None].transpose(1, 2)
    matrices = semiring.times(semiring.lift(emitted), semiring.lift(automata.transitions[:, None]))
    padding = padding.view(shape[0], 1, shape[2], *(1 for _ in shape[3:]))
    return FrameMatrices(
        torch.where(padding, identity(size, emissions, semiring), matrices),
        semiring.lift(automata.initial[:, None]),
        semiring.lift(automata.final[:, None]),
    )


def newly_covered(starts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """For ranges sorted by start: how many places each adds to their union, and its end so far."""
    reach = ends.cummax(0).values
    return reach - torch.maximum(starts, torch.cat([starts[:1], reach[:-1]])), reach


def product_scores(
    emissions: Tensor, hmms: Topology, lengths: Tensor, segments: Segments, semiring: Semiring
) -> Tensor:
    """The totals of a flat, non-empty list of segments; it and ``hmms`` are on the CPU.

    Units with the same number of states go together. The frames that their segments cover are
    joined into one sequence, so the others cost nothing.
    """
    emissions = _within(emissions, lengths)[0]
    sizes = hmms.offsets.diff()[segments.unit] + 1
    scores, positions = [], []
    for size in sizes.unique().tolist():
        positions.append((sizes == size).nonzero()[:, 0])
        group = Segments(*(column[positions[-1]] for column in segments))
        scores.append(_group_scores(emissions, hmms, group, size, semiring))
    return torch.cat(scores)[torch.cat(positions).argsort().to(emissions.device)]


def _group_scores(
    emissions: Tensor, hmms: Topology, segments: Segments, size: int, semiring: Semiring
) -> Tensor:
    span, device = emissions.shape[0] * emissions.shape[1], emissions.device
    units, slots = segments.unit.unique(return_inverse=True)
    starts, order = (slots * span + segments.utterance * emissions.shape[1] + segments.start).sort()
    durations = segments.extent[order] + 1
    added, reach = newly_covered(starts, starts + durations)
    skipped, count = reach - added.cumsum(0), int(added.sum())
    require_memory(
        4 * count * size**2 * math.prod(semiring.shape) * emissions.element_size(),
        device,
        f"multiplying {count} matrices of {size} states",
        'pass fewer segments at a time, or method="recursion"',
    )
    places = (torch.arange(count, device="cpu") + skipped.repeat_interleave(added)).to(device)
    slots, automata = places // span, _Automata.of(hmms, units, size, emissions)
    emitted = emissions.flatten(0, 1)[places[:, None] % span, automata.pdfs[slots]]
    matrices = semiring.times(
        semiring.lift(emitted[..., None]), semiring.lift(automata.transitions)[slots]
    )
    initial, final = semiring.lift(automata.initial)[slots], semiring.lift(automata.final[0])
    starts = starts - skipped
    scores = RangeProducts(matrices, semiring).scores(starts, starts + durations, initial, final)
    return scores[order.argsort().to(device)]
