"""The flat tensors that kernels take. All weights are natural logarithms."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Topology(NamedTuple):
    """HMMs with their states in one list; unit ``v`` owns ``offsets[v]:offsets[v + 1]``.

    ``pdfs``, ``initial`` and ``final`` have one entry for each state. ``sources``, ``targets`` and
    ``weights`` have one for each arc. Arcs stay within a unit and are sorted by target.
    """

    offsets: Tensor
    pdfs: Tensor
    initial: Tensor
    final: Tensor
    sources: Tensor
    targets: Tensor
    weights: Tensor


class Segments(NamedTuple):
    """Integer tensors that broadcast together. A segment covers ``start .. start + extent``."""

    utterance: Tensor
    start: Tensor
    extent: Tensor
    unit: Tensor


class Chain(NamedTuple):
    """The weights of all segmentations of a batch.

    A path alternates segments, weighted by ``scores`` (batch, start, extent, unit), with runs of
    zero or more gap frames, weighted by ``gaps`` (batch, frame). ``transitions``
    (batch, units + 1, units + 1) weighs each pair of successive units, across any gap; its last
    row is for the first unit and its last column for the last. Entries beyond ``lengths`` are
    ignored.
    """

    scores: Tensor
    gaps: Tensor
    transitions: Tensor
    lengths: Tensor


class Tables(NamedTuple):
    """One sweep of a chain, as float64 (batch, frames + 1, units + 1).

    ``context[b, t, u]`` is at time ``t`` with ``u`` as the latest unit; ``entry[b, t, v]`` is
    between the transition into ``v`` and its segment. A forward sweep holds the weight of
    everything before these points, a backward sweep of everything after them.
    """

    context: Tensor
    entry: Tensor


class Dag(NamedTuple):
    """Acyclic graphs, one for each utterance, with their nodes numbered together.

    Arcs are sorted by target and lead to higher numbers. The arcs ``levels[i]:levels[i + 1]``
    depend only on earlier arcs. ``starts`` and ``finals`` name one node for each utterance.
    """

    sources: Tensor
    targets: Tensor
    levels: Tensor
    starts: Tensor
    finals: Tensor
    num_nodes: int


class Alignment(NamedTuple):
    """Forward-backward statistics of each utterance under its own HMM.

    ``totals`` (batch,) are log-likelihoods, -inf with zero counts where no path fits.
    ``occupancies`` (batch, frames, states) are posteriors of the utterance's own states, and
    ``arc_counts`` (arcs,) the expected number of times that each arc is taken.
    """

    totals: Tensor
    occupancies: Tensor
    arc_counts: Tensor


class UnitGraph(NamedTuple):
    """A language model over units of one or more frames. Weights are probabilities.

    An arc into state s reads ``first_pdfs[s]``, and each frame that stays there reads
    ``later_pdfs[s]`` at no cost. Paths start from ``initial``, which sums to one, and end anywhere.
    Before each frame, a path may also start afresh from there, with the weight ``leak``.
    """

    first_pdfs: Tensor
    later_pdfs: Tensor
    initial: Tensor
    sources: Tensor
    targets: Tensor
    weights: Tensor
    leak: float
