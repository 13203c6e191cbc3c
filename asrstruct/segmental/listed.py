"""The log-likelihoods of chosen segments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.eager import eager
from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.plain import segments as plain
from asrstruct.kernels.structures import Segments
from asrstruct.segmental.arguments import (
    checked_emissions,
    checked_lengths,
    index_device,
    semiring_or_log,
)
from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.segmental.listed_costs import TILE, cheaper_method, tile_steps
from asrstruct.segmental.monoids import product_scores
from asrstruct.segmental.scores import has_kernel, plain_bytes
from asrstruct.semiring import Semiring
from asrstruct.semiring.arguments import checked_integers


@eager
def listed_segment_scores(
    emissions: Tensor,
    hmms: HmmSet,
    segments: Tensor | Sequence[Sequence[int]],
    lengths: Tensor | Sequence[int] | None = None,
    *,
    semiring: Semiring | None = None,
    method: Literal["auto", "recursion", "products"] = "auto",
) -> Tensor:
    """The entries of ``segment_scores`` for any list of segments, of any durations.

    Args:
        emissions: log-likelihoods, (batch, frames, pdfs).
        hmms: one HMM for each unit.
        segments: integers, (..., 4): utterance, unit, start and end, the end exclusive. They may
            overlap, repeat and come in any order.
        lengths: (batch,) frame counts. A segment that runs past its utterance's has no path.
        semiring: what to total the paths in; by default the log semiring.
        method: "recursion" runs the forward algorithm from each start, in O(duration * arcs).
            "products" multiplies frame matrices, in O(states^3) for each frame covered and
            O(states^2 * log(duration)) for each start and end. "auto" takes whichever is predicted
            to be faster. They agree to rounding.

    Returns:
        (..., *semiring.shape), differentiable; the semiring's zero where no path fits.
    """
    emissions, semiring = checked_emissions(emissions, hmms), semiring_or_log(semiring)
    lengths, topology = checked_lengths(lengths, emissions), hmms.topology(torch.device("cpu"))
    listed, shape = _checked_segments(segments, emissions, hmms.num_units)
    if method not in ("auto", "recursion", "products"):
        raise ValueError(f'method must be "auto", "recursion" or "products", not {method!r}')
    if not len(listed.unit):
        scores = semiring.lift(emissions.flatten()[:0])
    elif method == "products" or (
        method == "auto" and cheaper_method(emissions, topology, listed, semiring) == "products"
    ):
        scores = product_scores(emissions, topology, lengths, listed, semiring)
    else:
        scores = _recursion_scores(emissions, hmms, lengths, listed, semiring)
    return scores.reshape((*shape, *semiring.shape))


def _checked_segments(
    segments: Tensor | Sequence[Sequence[int]], emissions: Tensor, units: int
) -> tuple[Segments, torch.Size]:
    rows = checked_integers("segments", segments)
    rows = rows.view(0, 4) if rows.shape == (0,) else rows
    if rows.shape[-1:] != (4,):
        raise ValueError(
            f"segments must be (..., 4), as (utterance, unit, start, end), not {tuple(rows.shape)}"
        )
    (batch, frames), flat = emissions.shape[:2], rows.reshape(-1, 4)
    utterance, unit, start, end = flat.T.contiguous()
    for wrong, rule in (
        ((utterance < 0) | (utterance >= batch), f"0 <= utterance < {batch}"),
        ((unit < 0) | (unit >= units), f"0 <= unit < {units}"),
        ((start < 0) | (end <= start) | (end > frames), f"0 <= start < end <= {frames}"),
    ):
        if wrong.any():
            raise ValueError(
                f"segments must have {rule}, "
                f"not (utterance, unit, start, end) = {tuple(flat[wrong][0].tolist())}"
            )
    return Segments(utterance, start, end - start - 1, unit), rows.shape[:-1]


def _recursion_scores(
    emissions: Tensor, hmms: HmmSet, lengths: Tensor, segments: Segments, semiring: Semiring
) -> Tensor:
    device, fast = index_device(emissions), has_kernel(emissions, semiring)
    topology, steps = hmms.topology(device), int(segments.extent.max()) + 1
    if not fast:
        starts = segments.utterance * emissions.shape[1] + segments.start
        size = plain_bytes(emissions, topology, len(starts.unique()), steps, semiring)
    else:
        size = TILE * int(tile_steps(segments, emissions.shape[1], hmms.num_units)[1].sum())
        size *= emissions.element_size()
    require_memory(
        size,
        emissions.device,
        f"the recursion over {len(segments.unit)} segments of up to {steps} frames",
        'pass fewer segments at a time, or method="products"',
    )
    segments = Segments(*(column.to(device) for column in segments))
    if fast:
        return body("segments", emissions).listed_scores(emissions, topology, lengths, segments)
    return plain.listed_scores(emissions, topology, lengths, segments, semiring)
