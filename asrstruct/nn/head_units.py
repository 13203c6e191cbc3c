"""A user's units and frames, in the form that the recipes' heads take."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.acoustic.durations import Durations
from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.plain.segments import listed_scores
from asrstruct.kernels.structures import Segments, Topology
from asrstruct.nn.head_arguments import counts, floats, whole_number
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.given import given_basis, given_evidence
from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.segmental.sparse import select_units
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.dense import DenseSpace


class Frames(NamedTuple):
    """A checked batch, which is zero in its padding."""

    emissions: Tensor
    lengths: Tensor
    hidden: Tensor

    def alone(self, utterance: int) -> Frames:
        """A copy, which autograd may save even if the batch was made in inference mode."""
        return Frames(*(tensor[utterance, None].clone() for tensor in self))


def _with_idle_unit(hmms: Topology) -> Topology:
    """With one more unit, of one state that no path starts in."""
    return hmms._replace(
        offsets=torch.cat([hmms.offsets, hmms.offsets[-1:] + 1]),
        pdfs=torch.cat([hmms.pdfs, hmms.pdfs[:1]]),
        initial=pad(hmms.initial, (0, 1), value=-math.inf),
        final=pad(hmms.final, (0, 1)),
    )


def _mean_log_durations(hmms: Topology, longest: int) -> Tensor:
    """Each unit's, under its transitions alone."""
    zero, extents = torch.tensor(0), torch.arange(longest)[:, None]
    segments = Segments(zero, zero, extents, torch.arange(len(hmms.offsets) - 1))
    emissions = torch.zeros(1, longest, int(hmms.pdfs.max()) + 1, dtype=torch.float64)
    shares = listed_scores(emissions, hmms, torch.tensor([longest]), segments).softmax(0)
    return (shares * (extents + 1.0).log()).sum(0).nan_to_num(math.log(longest))


class HeadUnits:
    """The recipes' last unit is silence. So a user's silence moves there, or else a unit is added
    that has no path. ``words`` are the user's other units, and ``places`` (units,) says where each
    of the user's units is."""

    def __init__(
        self,
        hmms: HmmSet,
        max_duration: int,
        silence: int | None,
        hidden_size: int | None,
        mean_durations: Tensor | Sequence[float] | None,
        frame_rate: float,
    ) -> None:
        if not isinstance(hmms, HmmSet):
            raise ValueError(f"hmms must be an HmmSet, not {type(hmms).__name__}")
        if not 0 < frame_rate < math.inf:
            raise ValueError(f"frame_rate must be positive, not {frame_rate}")
        self.count, self.num_pdfs, self.frame_rate = hmms.num_units, hmms.num_pdfs, frame_rate
        self.max_duration = whole_number("max_duration", max_duration, 1)
        self.hidden_size = 0 if hidden_size is None else whole_number("hidden_size", hidden_size, 1)
        if silence is not None:
            silence = whole_number("silence", silence, 0, self.count - 1)
        self.silence, self.words = silence, [u for u in range(self.count) if u != silence]
        with torch.device("cpu"):
            order = torch.tensor(self.words + ([] if silence is None else [silence]))
            self.places = order.argsort()
            topology = select_units(hmms.topology(order.device), order)[0]
            if mean_durations is None:
                means = _mean_log_durations(topology, self.max_duration)
            else:
                given = torch.as_tensor(mean_durations, dtype=torch.float64, device="cpu")
                means = floats("mean_durations", given, None, units=self.count)[order].log()
                if not means.isfinite().all():
                    raise ValueError(f"mean_durations must be positive, not {given.tolist()}")
            durations = Durations(self.max_duration, [*means.tolist()[: len(self.words)], 0.0])
            topology = _with_idle_unit(topology) if silence is None else topology
            names = [*map(str, self.words)]
            self.basis = given_basis(topology, names, durations, self.hidden_size, frame_rate)

    def frames(
        self,
        emissions: Tensor,
        lengths: Tensor | Sequence[int] | None,
        hidden: Tensor | None,
        weight: Tensor,
    ) -> Frames:
        """In the wider of the precisions of the emissions and of a head's ``weight``."""
        emissions = floats(
            "emissions", emissions, weight.device, batch=None, frames=None, pdfs=None
        )
        batch, frames, pdfs = emissions.shape
        if not batch or not frames or pdfs < self.num_pdfs:
            raise ValueError(
                f"emissions must have an utterance, a frame and the {self.num_pdfs} pdfs of hmms, "
                f"not the shape {tuple(emissions.shape)}"
            )
        lengths = counts("lengths", lengths, batch, frames).to(weight.device)
        if (hidden is None) != (not self.hidden_size):
            raise ValueError(
                f"hidden must be given, since the head has hidden_size={self.hidden_size}"
                if hidden is None
                else "hidden was given, but the head was built without hidden_size"
            )
        hidden = emissions.new_zeros(batch, frames, 0) if hidden is None else hidden
        shape = {"batch": batch, "frames": frames, "hidden_size": self.hidden_size}
        hidden = floats("hidden", hidden, weight.device, **shape)
        beyond = (torch.arange(frames, device=weight.device) >= lengths[:, None])[..., None]
        dtype = torch.promote_types(emissions.dtype, weight.dtype)
        emissions = emissions[..., : self.num_pdfs].to(dtype).masked_fill(beyond, 0.0)
        return Frames(emissions, lengths, hidden.to(dtype).masked_fill(beyond, 0.0))

    def evidence(self, frames: Frames, space: HypothesisSpace) -> Evidence:
        return given_evidence(self.basis, space, frames.emissions, frames.hidden)

    def all_segments(
        self,
        frames: Frames,
        lm: Tensor | None = None,
        transcripts: Sequence[Sequence[int]] | None = None,
    ) -> Evidence:
        """``lm`` and ``transcripts`` are in the recipes' order of units."""
        emissions, units = frames.emissions, self.basis.num_units
        shape = (*emissions.shape[:2], self.max_duration, self.count)
        require_memory(
            3 * math.prod(shape) * emissions.element_size(),
            emissions.device,
            f"a head's scores of shape {shape}",
            "lower max_duration, pass fewer or shorter utterances, or score lattices",
        )
        lm = emissions.new_zeros(()).expand(units, units) if lm is None else lm.to(emissions)
        space = DenseSpace.over(frames.lengths, shape[1], self.max_duration, lm, transcripts)
        return self.evidence(frames, space)

    def in_order(self, scores: Tensor) -> Tensor:
        """With the last axis in the user's order of units."""
        if self.silence is None:
            return scores[..., :-1].contiguous()
        if self.silence == len(self.words):
            return scores
        before, after, silence = scores.split([self.silence, len(self.words) - self.silence, 1], -1)
        return torch.cat([before, silence, after], -1)
