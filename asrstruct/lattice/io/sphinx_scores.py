"""The scores of lattices that the Sphinx recognisers write, moved to where others keep them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.word_graph import sweep
from asrstruct.lattice.lattice import Lattice

POCKETSPHINX_ACOUSTIC_SCALE = 1 / 20
"""What PocketSphinx scales acoustic scores by for its posteriors, unless told otherwise."""

_UNKNOWN_LOG_PROBABILITY = -50.0


def with_implied_graph_scores(lattice: Lattice, posteriors: NDArray) -> Lattice:
    """The lattice with graph scores under which its arcs have the given ``posteriors`` (arcs,).

    PocketSphinx writes posteriors but not the language scores that went into them. A path's
    probability is the product of each arc's share of its source's posterior, and what the acoustic
    scores leave unexplained of that is the language model's, up to a constant. The graph scores of
    each node's arcs are normalised. An arc whose posterior was rounded to 0 gets a very low one.
    """
    sources, targets = lattice.sources, lattice.targets
    leaving = np.bincount(sources, posteriors)[sources]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(posteriors > 0, np.log(posteriors / leaving), -np.inf)
        implied = shares - POCKETSPHINX_ACOUSTIC_SCALE * lattice.acoustic
        after = np.full(lattice.num_nodes, -np.inf)
        after[-1] = 0.0
        sweep(targets[::-1].copy(), sources[::-1].copy(), implied[::-1].copy(), after, False)
        graph = implied + after[targets] - after[sources]
    if after[0] == -np.inf:
        return lattice
    graph[~np.isfinite(graph)] = _UNKNOWN_LOG_PROBABILITY
    return replace(lattice, graph=graph, acoustic_scale=POCKETSPHINX_ACOUSTIC_SCALE)


def with_acoustic_scores_delayed(lattice: Lattice) -> Lattice:
    """The lattice with each word's acoustic score on its own arc, and the same sum on every path.

    Sphinx-4 writes that score on the links that lead to the word's start.
    """
    held = np.full(lattice.num_nodes, -np.inf)
    np.maximum.at(held, lattice.targets, lattice.acoustic)
    held[[0, -1]] = 0.0
    moved = held[lattice.sources] - held[lattice.targets]
    return replace(lattice, acoustic=lattice.acoustic + moved)
