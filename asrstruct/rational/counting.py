"""Rational kernels on sequences and lattices (Layton and Gales 2007, section 3)."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.kernels.memory import require_memory
from asrstruct.lattice.lattice import Lattice
from asrstruct.lattice.posteriors import arc_posteriors
from asrstruct.rational.distances import levels
from asrstruct.rational.transducer import Transducer
from asrstruct.semiring import RealSemiring, VectorSemiring

_ROWS_AT_ONCE = 512


def acceptor(source: Sequence[Hashable] | Lattice, scale: float | None = None) -> Transducer:
    """A sequence's one path, or a lattice's paths, each weighted by its posterior at ``scale``."""
    if not isinstance(source, Lattice):
        return Transducer.of([(n, n + 1, x, x) for n, x in enumerate(source)], [len(source)])
    posteriors = arc_posteriors(source, scale)
    shares = posteriors / np.bincount(source.sources, posteriors)[source.sources].clip(min=1e-300)
    words = [source.symbols[label] or None for label in source.labels]
    arcs = zip(source.sources.tolist(), source.targets.tolist(), words, words, shares, strict=True)
    return Transducer.of(arcs, [int(source.targets.max())])


def ngram_counter(alphabet: Iterable[Hashable], order: int, gap_weight: float = 0.0) -> Transducer:
    """Writes each n-gram of its input, once for each place where it occurs.

    With ``gap_weight``, an n-gram may skip symbols, each of which multiplies its weight by that.
    This is the string kernel's transducer.
    """
    if order < 1 or not gap_weight >= 0:
        raise InputError("an n-gram's order must be positive, and its gap_weight not negative")
    symbols, arcs = [*dict.fromkeys(alphabet)], list[tuple[Any, ...]]()
    for state in range(order + 1):
        weight = gap_weight if 0 < state < order else 1.0
        arcs += [(state, state, x, None, weight) for x in symbols if weight]
        arcs += [(state, state + 1, x, x) for x in symbols if state < order]
    return Transducer.of(arcs, [order])


def _through(example: Transducer, transducer: Transducer) -> Transducer:
    if foreign := example.outputs - transducer.inputs:
        raise InputError(
            f"the alphabets do not match: the transducer cannot read {min(map(repr, foreign))}"
        )
    return example @ transducer


def rational_kernel(
    first: Transducer, second: Transducer, transducer: Transducer, other: Transducer | None = None
) -> Tensor:
    """The weight of first o T o T^-1 o second (eq. 8). A vector's positions are summed.

    ``other`` is the second's transducer, where it has its own.
    """
    left, right = _through(first, transducer), _through(second, other or transducer)
    total = (left @ right.inverse()).shortest_distance()
    return total.sum() if isinstance(left.semiring, VectorSemiring) else total


def output_weights(transducer: Transducer) -> dict[tuple[Hashable, ...], float]:
    """The total weight of each output string: the kernel's features, written out."""
    ends, weights = [arc[:2] for arc in transducer.arcs], transducer.weights.tolist()
    if not isinstance(transducer.semiring, RealSemiring):
        raise InputError("a Gram matrix needs transducers over the real semiring")
    if (order := levels(ends, range(len(ends)))) is None:
        raise InputError(
            "a Gram matrix needs finitely many paths for each input; use rational_kernel"
        )
    reach: dict[int, dict[tuple[Hashable, ...], float]] = {0: {(): 1.0}}
    for state, arcs in (entry for level in order for entry in level.items()):
        strings = reach[state] = defaultdict(float)
        for arc in arcs:
            source, _, _, label = transducer.arcs[arc]
            for string, weight in reach[source].items():
                strings[string if label is None else (*string, label)] += weight * weights[arc]
    found = Counter[tuple[Hashable, ...]]()
    for state, last in zip(transducer.finals, transducer.final_weights.tolist(), strict=True):
        found.update({string: weight * last for string, weight in reach.get(state, {}).items()})
    return dict(found)


def require_gram(rows: int, columns: int, dim: int = 0) -> None:
    size = 8 * (rows * columns + (rows + columns) * dim)
    require_memory(size, "cpu", f"a Gram matrix of {rows:,} by {columns:,}", "use fewer examples")


def gram_matrix(
    transducer: Transducer, rows: Sequence[Any], columns: Sequence[Any] | None = None
) -> NDArray:
    """``rational_kernel`` between all ``rows`` and ``columns``, for scikit-learn.

    Each is a sequence, a lattice or an acceptor. ``columns`` default to ``rows``. Each example is
    composed once, and the matrix is a product of sparse features.
    """
    require_gram(len(rows), len(rows if columns is None else columns))
    numbers: dict[tuple[Hashable, ...], int] = {}
    places, values, offsets = list[int](), list[float](), [0]
    for example in [*rows, *(() if columns is None else columns)]:
        fst = example if isinstance(example, Transducer) else acceptor(example)
        with torch.no_grad():
            found = output_weights(_through(fst, transducer))
        places += [numbers.setdefault(string, len(numbers)) for string in found]
        values += found.values()
        offsets.append(len(places))
    shape = (len(offsets) - 1, max(len(numbers), 1))
    features = scipy.sparse.csr_array((values, places, offsets), shape, float)
    others = (features if columns is None else features[len(rows) :]).T.tocsr()
    gram = np.empty((len(rows), others.shape[1]))
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        last = min(first + _ROWS_AT_ONCE, len(rows))
        gram[first:last] = (features[first:last] @ others).toarray()
    return gram
