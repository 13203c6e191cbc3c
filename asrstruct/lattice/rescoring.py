"""Rescoring a lattice with an n-gram model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.kernels.cpu.ngram_expansion import expand
from asrstruct.lattice.lattice import Lattice
from asrstruct.lm.model import END, LOG_ZERO, START, NgramModel
from asrstruct.text.case import caseless


def rescore(lattice: Lattice, lm: NgramModel, *, max_arcs: int = 10_000_000) -> Lattice:
    """The same paths, with ``lm``'s exact log-probabilities in place of the graph scores.

    Nodes are split by history. Acoustic scores, times, scales and arcs with no word are kept, and
    the sentence end is scored on the arcs into the last node. Words match in any letter case.
    Those that ``lm`` lacks score as in ``lm.for_words(lattice.symbols[1:])``, and an impossible
    word costs 99 ln 10, so that scores stay finite. Time and memory are linear in the result's
    arcs; more than ``max_arcs`` of them raise ``InputError``.
    """
    words, word_of = _vocabulary(lattice, lm)
    model = lm.for_words(words).automaton()
    offsets = np.searchsorted(lattice.sources, np.arange(lattice.num_nodes + 1))
    graph = offsets, np.array(lattice.targets, np.int64), word_of[lattice.labels]
    room, count = 0, -1
    while count < 0:
        if room >= max_arcs:
            raise InputError(
                f"{lattice.name or 'lattice'}: rescoring its {len(lattice.labels):,} arcs with a "
                f"{lm.order}-gram would make more than {max_arcs:,}; prune it, or raise max_arcs"
            )
        room = min(8 * max(room, len(lattice.labels), 1), max_arcs)
        arcs, log_probs = np.empty((3, room), np.int64), np.empty(room)
        count = expand(model, *graph, arcs, log_probs)
    sources, targets, originals = arcs[:, :count]
    times = None
    if lattice.times is not None:
        times = np.full(targets.max(initial=0) + 1, lattice.times[0])
        times[targets] = lattice.times[lattice.targets[originals]]
    return replace(
        lattice,
        sources=sources.copy(),
        targets=targets.copy(),
        labels=lattice.labels[originals],
        acoustic=lattice.acoustic[originals],
        graph=np.nan_to_num(log_probs[:count], neginf=LOG_ZERO),
        times=times,
    )


def _vocabulary(lattice: Lattice, lm: NgramModel) -> tuple[list[str], NDArray]:
    """The words to restrict ``lm`` to, and each label's position among them, or -1.

    Unused symbols matter only if ``lm`` lacks them: they take their share of ``<unk>``.
    """
    used = set(np.unique(lattice.labels).tolist())
    labels = [
        label
        for label, word in enumerate(lattice.symbols)
        if label and (caseless(word) not in (START, END) if label in used else word not in lm)
    ]
    word_of = np.full(len(lattice.symbols), -1)
    word_of[labels] = np.arange(len(labels))
    return [lattice.symbols[label] for label in labels], word_of
