"""Small random word lattices, and their paths by enumeration."""

import numpy as np

from asrstruct.lattice.lattice import Lattice

SYMBOLS = ("", "a", "b", "c")


def random_lattice(seed, timed=True, tied=False):
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(2, 8))
    extra = np.sort([rng.choice(nodes, 2, replace=False) for _ in range(rng.integers(1, 10))])
    sources = np.concatenate([np.arange(nodes - 1), extra[:, 0]])
    targets = np.concatenate([np.arange(1, nodes), extra[:, 1]])
    labels = rng.integers(0, len(SYMBOLS), len(sources))
    acoustic, graph = rng.normal(size=(2, len(sources))) * (not tied)
    times = rng.integers(0, 9, nodes).cumsum() / 100 if timed else None
    arcs = (sources, targets, labels, SYMBOLS, acoustic, graph)
    scales = {"acoustic_scale": 0.5, "graph_scale": 2.0, "word_penalty": 0.25 * (not tied)}
    return Lattice.from_arcs(*arcs, 0, nodes - 1, times, name=f"u{seed}", **scales)


def all_paths(lattice, node=0):
    """Each path, as a list of arcs."""
    if node == lattice.num_nodes - 1:
        return [[]]
    leaving = np.flatnonzero(lattice.sources == node).tolist()
    return [[arc, *rest] for arc in leaving for rest in all_paths(lattice, lattice.targets[arc])]


def words_of(lattice, arcs):
    return tuple(lattice.symbols[label] for label in lattice.labels[arcs] if label)


def described(lattice, times=True):
    """Each path's words, scores and word times, whatever the numbering of nodes and labels."""
    rows = []
    for arcs in all_paths(lattice):
        spans = []
        if times and lattice.times is not None:
            spoken = [arc for arc in arcs if lattice.labels[arc]]
            ends = np.stack([lattice.sources[spoken], lattice.targets[spoken]], 1)
            spans = lattice.times[ends].round(6).tolist()
        scores = (round(float(x[arcs].sum()), 6) for x in (lattice.acoustic, lattice.graph))
        rows.append((words_of(lattice, arcs), *scores, spans))
    return sorted(rows)
