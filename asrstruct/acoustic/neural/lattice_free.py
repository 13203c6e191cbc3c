"""Lattice-free MMI (Povey et al., 2016) on chunks of speech, for the units of ``TiedPhones``.

The numerator sums the paths through the transcript's phones that stay near a GMM's times. The
denominator sums all paths, under an n-gram model of the tied phones.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Topology, UnitGraph
from asrstruct.kernels.transfers import moved, resident

_LEAST_HISTORY = 20  # times that a pair of units is seen, to get a state of its own
_LOWEST = -40.0  # below a frame's best emission; lower ones would underflow the denominator


def denominator_graph(sequences: Iterable[NDArray], pairs: int, leak: float) -> UnitGraph:
    """The unsmoothed bigram of these sequences of first pdfs, each between pauses.

    So many of the commonest ``pairs`` have trigram states. Smoothing would fill the graph with
    arcs; the ``leak`` lets paths reach what was never seen.
    """
    triples = Counter[tuple[int, int, int]]()
    for sequence in sequences:
        units = [0, 0, *np.trim_zeros(sequence).tolist(), 0]
        triples.update(zip(units, units[1:], units[2:], strict=False))
    seen = Counter[tuple[int, int]]()
    for (before, last, _), count in triples.items():
        seen[before, last] += count * (last > 0)
    long = {pair for pair, count in seen.most_common(pairs) if count >= _LEAST_HISTORY}
    numbers: dict[tuple[int, int], int] = defaultdict(lambda: len(numbers))
    arcs = Counter[tuple[int, int]]()
    for triple, count in triples.items():
        source, target = (numbers[p if p in long else (-1, p[1])] for p in pairwise(triple))
        arcs[target, source] += count
    ends, counts = zip(*sorted(arcs.items()), strict=True)
    (targets, sources), sizes = torch.tensor(ends).T.contiguous(), torch.tensor(counts).double()
    leaving = torch.bincount(sources, sizes, len(numbers))
    firsts = torch.tensor([last for _, last in numbers])
    states = (firsts, firsts + (firsts > 0), leaving / leaving.sum())
    return UnitGraph(*states, sources, targets, sizes / leaving[sources], leak)


class Numerators(NamedTuple):
    """An HMM for each chunk, whose states are numbered columns of its own.

    ``pdfs`` (batch, columns) are theirs, and ``allowed`` is (batch, frames, columns).
    """

    hmms: Topology
    pdfs: Tensor
    allowed: Tensor

    @classmethod
    def of(
        cls,
        chunks: Sequence[tuple[NDArray, NDArray]],
        lengths: Sequence[int],
        frames: int,
        tolerance: float,
    ) -> Numerators:
        """A chunk is its utterance's first pdfs, and their edges in frames from the chunk's start.

        A phone may hold a frame that is within ``tolerance`` frames of its span. Paths start and
        end in any state that is allowed there.
        """
        kept = []
        for (units, edges), length in zip(chunks, lengths, strict=True):
            near = (edges[1:] + tolerance > 0.5) & (edges[:-1] - tolerance < length - 0.5)
            kept.append((units[near], edges[:-1][near], edges[1:][near]))
        sizes, middles = [2 * len(units) for units, _, _ in kept], np.arange(frames)[:, None] + 0.5
        pdfs = np.zeros((len(kept), max(sizes)), np.int64)
        allowed = np.zeros((len(kept), frames, max(sizes)), bool)
        arcs, offsets = [], np.cumsum([0, *sizes])
        for row, (units, starts, ends) in enumerate(kept):
            pdfs[row, : sizes[row]] = np.stack([units, units + (units > 0)], 1).ravel()
            near = (middles > starts - tolerance) & (middles < ends + tolerance)
            allowed[row, :, : sizes[row]] = near.repeat(2, 1)
            allowed[row, 0, 1 : sizes[row] : 2] &= units > 0  # or a pause would count twice
            states = np.arange(sizes[row]).repeat(2)
            sources = states + np.resize([-2, -1, -1, 0], len(states))
            arcs.append(offsets[row] + np.stack([sources, states])[:, sources >= 0])
        columns = np.concatenate([np.arange(size) for size in sizes])
        ends = np.ascontiguousarray(np.concatenate(arcs, 1))
        free = np.zeros(len(columns))
        parts = (offsets, columns, free, free, *ends, np.zeros(ends.shape[1]))
        hmms = Topology(*map(torch.from_numpy, parts))
        return cls(hmms, torch.from_numpy(pdfs), torch.from_numpy(allowed))

    def occupancies(self, emissions: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The log-totals (batch,), and each column's occupancy (frames, batch, columns)."""
        hmms, pdfs, allowed = moved(self, emissions.device)
        scores = emissions.gather(2, pdfs.expand(len(emissions), -1, -1)).transpose(0, 1)
        scores = scores.masked_fill(~allowed, -torch.inf)
        totals, found, _ = body("alignment", scores).align(scores, hmms, lengths)
        return totals, found.transpose(0, 1)


class Criteria(NamedTuple):
    """Sums over the chunks that have a path. ``loss`` has a gradient; ``frames`` counts theirs."""

    loss: Tensor
    mmi: Tensor
    cross_entropy: Tensor
    frames: Tensor


def lattice_free_mmi(
    logits: Tensor,
    log_priors: Tensor,
    lengths: Tensor,
    numerators: Numerators,
    graph: UnitGraph,
    scale: float,
    smoothing: float,
) -> Criteria:
    """The loss of ``logits`` (frames, batch, pdfs), whose emissions are ``scale`` times their
    excess over ``log_priors``.

    It adds ``smoothing`` times their cross-entropy against the numerator's occupancies, which are
    held fixed. That keeps the logits those of posteriors.
    """
    numerators, graph = moved(numerators, logits.device), resident(graph, logits.device)
    with torch.no_grad():
        emissions = torch.add(-scale * log_priors, logits, alpha=scale)
        emissions = emissions.sub_(emissions.amax(2, keepdim=True)).clamp_(min=_LOWEST)
        above, targets = numerators.occupancies(emissions, lengths)
        lengths = lengths * (above > -torch.inf)
        below, gradient = body("unit_graph", emissions).occupancies(emissions, graph, lengths)
        mmi = (below - above).masked_fill(lengths == 0, 0.0).sum()
        inside = (torch.arange(len(logits), device=logits.device)[:, None] < lengths)[..., None]
        pdfs, posteriors = numerators.pdfs.expand_as(targets), logits.softmax(2)
        entropy = -(targets * posteriors.gather(2, pdfs).clamp(min=1e-30).log()).sum()
        gradient.mul_(scale).addcmul_(posteriors, inside * smoothing)
        gradient.scatter_add_(2, pdfs, -(scale + smoothing) * targets)
    loss = _WithGradient.apply(logits, (mmi + smoothing * entropy).to(logits), gradient)
    return Criteria(loss, mmi, entropy, lengths.sum())


class _WithGradient(torch.autograd.Function):
    """A value whose gradient for the first argument is already known."""

    @staticmethod
    def forward(
        ctx: torch.autograd.function.FunctionCtx, _: Tensor, value: Tensor, gradient: Tensor
    ) -> Tensor:
        ctx.save_for_backward(gradient)
        return value.clone()

    @staticmethod
    def backward(
        ctx: torch.autograd.function.FunctionCtx, outer: Tensor
    ) -> tuple[Tensor, None, None]:
        return outer * ctx.saved_tensors[0], None, None  # type: ignore[attr-defined]
