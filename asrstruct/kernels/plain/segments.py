"""HMM log-likelihoods of segments: the forward algorithm from every start at once."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.kernels.plain.logspace import group_terms, log_sum
from asrstruct.kernels.structures import Segments, Topology


def transition_step(hmms: Topology, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    """The map that takes state scores (..., states) along every arc."""
    arcs, padding = group_terms(hmms.targets, len(hmms.pdfs))
    sources = pad(hmms.sources, (0, 1))[arcs]
    weights = pad(hmms.weights.to(dtype), (0, 1))[arcs].masked_fill(padding, -torch.inf)
    return lambda scores: log_sum(scores[..., sources] + weights, -1)


def _from_states(emitted: Tensor, hmms: Topology, lengths: Tensor, max_duration: int) -> Tensor:
    frames, device = emitted.shape[1], emitted.device
    beyond = torch.arange(frames, device=device) >= lengths[:, None]
    emitted = emitted.masked_fill(beyond[..., None], -torch.inf)
    emitted = pad(emitted, (0, 0, 0, max_duration), value=-torch.inf)
    exits = (hmms.final > -torch.inf).nonzero()[:, 0]
    owners = torch.searchsorted(hmms.offsets, exits, right=True) - 1
    positions, padding = group_terms(owners, len(hmms.offsets) - 1)
    exits = pad(exits, (0, 1))[positions]
    final = hmms.final.to(emitted.dtype)[exits].masked_fill(padding, -torch.inf)
    step = transition_step(hmms, emitted.dtype)

    scores = []
    arriving = hmms.initial.to(emitted.dtype)
    for extent in range(max_duration):
        forward = arriving + emitted[:, extent : extent + frames]
        scores.append(log_sum(forward[..., exits] + final, -1))
        arriving = step(forward)
    return torch.stack(scores, 2)


def all_scores(emissions: Tensor, hmms: Topology, lengths: Tensor, max_duration: int) -> Tensor:
    """(batch, frames, pdfs) to (batch, start, extent, unit); -inf where no path fits."""
    return _from_states(emissions[..., hmms.pdfs], hmms, lengths, max_duration)


def _longest(segments: Segments) -> int:
    return int(segments.extent.max()) + 1 if segments.extent.numel() else 1


def listed_scores(emissions: Tensor, hmms: Topology, lengths: Tensor, segments: Segments) -> Tensor:
    """The entries of ``all_scores`` for a list of segments."""
    return all_scores(emissions, hmms, lengths, _longest(segments))[tuple(segments)]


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
        return _from_states(emitted, hmms, lengths, _longest(wanted))[tuple(wanted)]

    return torch.func.jvp(scores, (emissions.detach()[..., hmms.pdfs],), (values[..., columns],))[1]
