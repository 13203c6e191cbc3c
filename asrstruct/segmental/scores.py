"""The log-likelihood of every segment under every unit."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.segmental.arguments import checked_floats, checked_lengths
from asrstruct.segmental.hmm_set import HmmSet


def segment_scores(
    emissions: Tensor,
    hmms: HmmSet,
    lengths: Tensor | Sequence[int] | None = None,
    max_duration: int = 100,
) -> Tensor:
    """Log-likelihoods of all segments of up to ``max_duration`` frames, differentiably.

    Args:
        emissions: log-likelihoods, (batch, frames, pdfs). Frames beyond ``lengths`` are ignored.
        hmms: one HMM for each unit.
        lengths: (batch,) frame counts, in any order; by default all frames.
        max_duration: the length of the result's third axis.

    Returns:
        (batch, frames, max_duration, units). Entry ``[b, t, d, v]`` sums over the state paths of
        unit ``v`` through frames ``t .. t + d`` inclusive, and is -inf where no path fits.

    The time is O(batch * frames * max_duration * arcs). On the CPU the backward pass recomputes,
    so nothing larger than the result is held.
    """
    emissions = checked_floats("emissions", emissions, ("batch", "frames", "pdfs"))
    if emissions.shape[2] < hmms.num_pdfs:
        raise ValueError(f"emissions has {emissions.shape[2]} pdfs; hmms needs {hmms.num_pdfs}")
    if max_duration < 1:
        raise ValueError(f"max_duration must be at least 1, not {max_duration}")
    return body("segments", emissions).all_scores(
        emissions,
        hmms.topology(emissions.device),
        checked_lengths(lengths, emissions),
        max_duration,
    )
