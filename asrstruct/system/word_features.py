"""What is known of a recognised word that tells how likely it is to be right.

Saved calibrations rely on these very definitions: a changed feature needs a new name.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from asrstruct.lattice.lattice import Lattice
from asrstruct.lattice.posteriors import arc_posteriors, required_times
from asrstruct.scorespace.evidence import Evidence
from asrstruct.system.calibration import FEATURES, log_odds
from asrstruct.system.system import PairRescored, System

Timed = Sequence[tuple[str, float, float]]
_FLAT_SCALE, _LEAST_ENTROPY = 0.3, 0.01


def _of_lattice(words: Timed, lattice: Lattice) -> NDArray:
    """The first five features. An arc is in a word's place if they share half of the shorter."""
    times, arcs = required_times(lattice), np.flatnonzero(lattice.labels)
    starts, ends = times[lattice.sources[arcs]], times[lattice.targets[arcs]]
    weighings = (lattice, 1.0), (lattice, _FLAT_SCALE), (replace(lattice, graph_scale=0.0), 1.0)
    posteriors = np.stack([arc_posteriors(*weighing)[arcs] for weighing in weighings], 1)
    labels, numbers = lattice.labels[arcs], {w: label for label, w in enumerate(lattice.symbols)}
    rows = []
    for word, start, end in words:
        shared = np.minimum(ends, end) - np.maximum(starts, start)
        is_here = shared >= np.minimum(ends - starts, end - start) / 2 - 1e-9
        own = np.flatnonzero(is_here & (labels == numbers.get(word, -1)))
        likeliest = arcs[own[posteriors[own, 0].argsort()[-1:]]]
        rivals = len({*labels[is_here].tolist()} - {numbers.get(word)})
        score = lattice.acoustic[likeliest].sum()
        rows.append([*log_odds(posteriors[own].sum(0)), np.log1p(rivals), np.arcsinh(score)])
    return np.array(rows)


def _entropies(system: System, evidence: Evidence) -> NDArray:
    """(batch, frames): of the base model's emissions at its acoustic scale, taken as posteriors."""
    basis = system.members[0].head.basis
    posteriors = (basis.rules[basis.base].scale * evidence.emissions(basis.base)).softmax(2)
    return torch.special.entr(posteriors).sum(2).double().cpu().numpy()


def features_of(words: Timed, lattice: Lattice, entropies: NDArray, rate: float) -> NDArray:
    """(words, ``FEATURES``), given the ``entropies`` of frames at this ``rate``."""
    if not words:
        return np.zeros((0, len(FEATURES)))
    rows = []
    for word, start, end in words:
        first = min(round(start * rate), len(entropies) - 1)
        frames = entropies[first : max(round(end * rate), first + 1)]
        rows.append([len(frames) / rate / len(word), frames.mean() + _LEAST_ENTROPY])
    return np.nan_to_num(np.hstack([_of_lattice(words, lattice), np.log(rows)]))


def word_features(
    system: System,
    evidence: Sequence[Evidence],
    lattices: Sequence[Lattice],
    words: Sequence[Timed],
) -> list[NDArray]:
    """(words, ``FEATURES``) for each utterance of a batch, whose ``lattices`` are the system's."""
    if isinstance(system, PairRescored):  # its own lattices have no rivals
        lattices = system.first.lattices(*evidence)
    rate, lengths = system.members[0].base.front_end.frame_rate, evidence[0].space.lengths.tolist()
    rows = zip(words, lattices, _entropies(system, evidence[0]), lengths, strict=True)
    return [features_of(said, lattice, frames[:n], rate) for said, lattice, frames, n in rows]
