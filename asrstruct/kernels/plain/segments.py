"""HMM log-likelihoods of segments: the forward algorithm from every start at once.

``all_scores`` and ``listed_scores`` also take a semiring, whose element axes then come last. For
emissions on the ``meta`` device, the topology and the segments stay on the CPU.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.kernels.plain.forward_mode import directional
from asrstruct.kernels.plain.logspace import group_terms
from asrstruct.kernels.structures import Segments, Topology
from asrstruct.semiring.base import Semiring
from asrstruct.semiring.scalar import LogSemiring

_LOG = LogSemiring()


def _along_arcs(
    sources: Tensor, targets: Tensor, weights: Tensor, num_targets: int, semiring: Semiring
) -> Callable[[Tensor], Tensor]:
    """The map from elements at the sources to their weighted sums at the sorted targets."""
    arcs, padding = (x.to(weights.device) for x in group_terms(targets, num_targets))
    sources = pad(sources.to(weights.device), (0, 1))[arcs]
    elements = semiring.lift(pad(weights, (0, 1))[arcs].masked_fill(padding, -torch.inf))
    states: tuple[Any, ...] = (..., sources, *(slice(None) for _ in semiring.shape))
    return lambda scores: semiring.sum(semiring.times(scores[states], elements), -1)


def transition_step(hmms: Topology, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    """The map that takes state scores (..., states) along every arc."""
    return _along_arcs(hmms.sources, hmms.targets, hmms.weights.to(dtype), len(hmms.pdfs), _LOG)


def _forward(frames: Iterable[Tensor], hmms: Topology, like: Tensor, semiring: Semiring) -> Tensor:
    """Elements (..., states) for each successive frame, to totals (..., extents, units)."""
    exits = (hmms.final > -torch.inf).nonzero()[:, 0]
    owners = torch.searchsorted(hmms.offsets, exits, right=True) - 1
    leave = _along_arcs(exits, owners, hmms.final[exits].to(like), len(hmms.offsets) - 1, semiring)
    step = _along_arcs(hmms.sources, hmms.targets, hmms.weights.to(like), len(hmms.pdfs), semiring)

    scores, forward = [], None
    for emitted in frames:
        arriving = semiring.lift(hmms.initial.to(like)) if forward is None else step(forward)
        forward = semiring.times(arriving, emitted)
        scores.append(leave(forward))
    return torch.stack(scores, semiring.axis(scores[0], -1))


def _padded(emitted: Tensor, lengths: Tensor, extra: int) -> Tensor:
    beyond = torch.arange(emitted.shape[1], device=emitted.device) >= lengths[:, None]
    emitted = emitted.masked_fill(beyond[..., None], -torch.inf)
    return pad(emitted, (0, 0, 0, extra), value=-torch.inf)


def _from_states(
    emitted: Tensor, hmms: Topology, lengths: Tensor, max_duration: int, semiring: Semiring = _LOG
) -> Tensor:
    batch, frames = emitted.shape[:2]
    steps = max(min(max_duration, frames), 1)
    elements = semiring.lift(_padded(emitted, lengths, steps))
    windows = (elements[:, extent : extent + frames] for extent in range(steps))
    scores = _forward(windows, hmms, emitted, semiring)
    if steps == max_duration:
        return scores
    too_long = semiring.zero(emitted).expand(batch, frames, max_duration - steps, *scores.shape[3:])
    return torch.cat([scores, too_long], 2)


def all_scores(
    emissions: Tensor, hmms: Topology, lengths: Tensor, max_duration: int, semiring: Semiring = _LOG
) -> Tensor:
    """(batch, frames, pdfs) to (batch, start, extent, unit); -inf where no path fits."""
    return _from_states(emissions[..., hmms.pdfs], hmms, lengths, max_duration, semiring)


def _longest(segments: Segments) -> int:
    return int(segments.extent.max()) + 1 if segments.extent.numel() else 1


def _listed_from_states(
    emitted: Tensor, hmms: Topology, lengths: Tensor, segments: Segments, semiring: Semiring = _LOG
) -> Tensor:
    steps = _longest(segments)
    padded = _padded(emitted, lengths, steps)
    elements = semiring.lift(padded.flatten(0, 1))
    starts = segments.utterance * padded.shape[1] + segments.start
    starts, rows = (x.to(emitted.device) for x in starts.unique(return_inverse=True))
    windows = (elements.index_select(0, starts + extent) for extent in range(steps))
    return _forward(windows, hmms, emitted, semiring)[rows, segments.extent, segments.unit]


def listed_scores(
    emissions: Tensor,
    hmms: Topology,
    lengths: Tensor,
    segments: Segments,
    semiring: Semiring = _LOG,
) -> Tensor:
    """The entries of ``all_scores`` for a list of segments. Only their starts are swept."""
    return _listed_from_states(emissions[..., hmms.pdfs], hmms, lengths, segments, semiring)


def state_sums(
    values: Tensor,
    columns: Tensor,
    emissions: Tensor,
    hmms: Topology,
    lengths: Tensor,
    wanted: Segments | int,
) -> Tensor:
    """Each segment's expected sum of ``values`` (batch, frames, columns) along its state paths.

    State ``s`` reads ``columns[s]``. The result is the derivative of the log-likelihood in the
    direction ``values``, and zero where no path fits. The emissions count as constants.
    ``wanted`` is a list of segments, or the ``max_duration`` of all segments.
    """

    def scores(emitted: Tensor) -> Tensor:
        if isinstance(wanted, int):
            return _from_states(emitted, hmms, lengths, wanted)
        return _listed_from_states(emitted, hmms, lengths, wanted)

    return directional(scores, emissions.detach()[..., hmms.pdfs], values[..., columns])
