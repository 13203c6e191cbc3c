"""A first pass that needs no words: any pdf may follow those that it followed in training."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.model import describe, restore
from asrstruct.frontend.derived import DerivedFrontEnd
from asrstruct.kernels.cpu.beam_alignment import StateGraph, align
from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Topology

_Self = TypeVar("_Self", bound="TwoPass")
_LEAST_OCCUPANCY, _BEAM = 0.005, 12.0
_PATHS_AT_ONCE = 2000


def count_steps(alignments: Iterable[Tensor], pdfs: int) -> Tensor:
    """(3, steps): each distinct step's target, source and count. Every pdf has a self-loop."""
    steps, counts = torch.arange(pdfs) * (pdfs + 1), torch.ones(pdfs, dtype=torch.long)
    taken = (path[1:] * pdfs + path[:-1] for path in alignments)
    while some := [*islice(taken, _PATHS_AT_ONCE)]:
        steps, places = torch.cat([steps, *some]).unique(return_inverse=True)
        added = torch.bincount(places[len(counts) :], minlength=len(steps))
        counts = added.index_add(0, places[: len(counts)], counts)
    return torch.stack([steps // pdfs, steps % pdfs, counts])


def state_bigram(steps: Tensor, pdfs: int) -> Topology:
    """One HMM with a state for each pdf, which may start and end anywhere."""
    targets, sources, counts = steps
    if not (steps[:2] >= 0).all() or not (steps[:2] < pdfs).all() or (targets.diff() < 0).any():
        raise ValueError("the steps between states do not hold together")
    leaving = torch.bincount(sources, counts.double(), pdfs)
    starts = (leaving / leaving.sum()).log()
    weights = (counts / leaving[sources]).log()
    states = (torch.arange(pdfs), starts, torch.zeros_like(starts))
    return Topology(torch.tensor([0, pdfs]), *states, sources, targets, weights)


def occupied(bigram: Topology, emissions: Tensor) -> tuple[float, Tensor, Tensor, Tensor]:
    """The total of emissions (frames, pdfs), and the frame, pdf and size of each occupancy."""
    kernel = body("alignment", emissions)
    total, (occupancies,), _ = kernel.align(emissions[None], bigram, torch.tensor([len(emissions)]))
    frames, pdfs = (occupancies > _LEAST_OCCUPANCY).nonzero().T
    return float(total), frames, pdfs, occupancies[frames, pdfs]


def occupied_within_beam(
    bigram: Topology, model: Gmm, utterances: Iterable[Tensor], scale: float
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each utterance, the occupancies that ``occupied`` finds in the model's emissions times
    ``scale``, as far as a beam does. Only the live states' Gaussians are evaluated."""
    _, pdfs, initial, final, sources, targets, weights = (part.numpy() for part in bigram)
    order, mixtures = np.argsort(sources, kind="stable"), model.ragged()
    arcs = np.searchsorted(sources[order], np.arange(len(pdfs) + 1))
    graph = StateGraph(pdfs, initial, final, arcs, targets[order], weights[order])
    for frames in utterances:
        found = align(*mixtures, model.statistics(frames).numpy(), graph, _BEAM, scale=scale)
        kept = found.posteriors > _LEAST_OCCUPANCY
        times, states, sizes = (x[kept] for x in (found.times, found.states, found.posteriors))
        yield torch.from_numpy(times), torch.from_numpy(states), torch.from_numpy(sizes).float()


@dataclass(frozen=True)
class TwoPass(DerivedFrontEnd):
    """A front end that first recognises its source's frames, with a GMM under a state bigram.

    ``scale`` weighs the GMM against the bigram, in each of ``iterations`` passes.
    """

    scale: float
    iterations: int

    def using(self: _Self, model: Gmm, steps: Tensor, held_out: Mapping[str, Gmm]) -> _Self:
        """``model`` has the source as its front end. ``held_out`` is by training group."""
        return self.holding(sources=[model.front_end], held_out=held_out, **self._of(model, steps))

    def _of(self, model: Gmm, steps: Tensor) -> dict[str, Any]:
        bigram = state_bigram(steps, model.inventory.num_pdfs)
        return {"model": model, "steps": steps, "bigram": bigram}

    def without(self: _Self, group: str) -> _Self:
        return self.holding(model=self.part("held_out")[group])

    def _stored(self) -> tuple[dict[str, Any], Mapping[str, Tensor]]:
        model = self.part("model")
        return {"model": describe(model)}, {"steps": self.part("steps"), **model.state_dict()}

    def _restored(self, values: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        weights = dict(tensors)
        steps = weights.pop("steps")
        model = restore(values["model"], weights, self.sources[0])
        assert isinstance(model, Gmm)
        return self._of(model, steps)
