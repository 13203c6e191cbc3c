"""A deterministic lattice and a reference, arranged for the dominance kernels."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.edit_bounds import Bundles, extreme_distances
from asrstruct.kernels.cpu.shorts import WIDTH
from asrstruct.lattice.marking.budget import Budget, MarkingBudgetExceeded
from asrstruct.lattice.marking.sequences import Sequences

# Scores are 16 bits wide.
_LONGEST_REFERENCE = 7000
# Below this many positions, finding the bands takes longer than they save.
_BANDED_FROM = 128


def bundle_arcs(
    lattice: Sequences, reference: Sequence[int], pronunciations: Sequence[Sequence[int]]
) -> tuple[Bundles, NDArray]:
    """The bundles, and each arc's bundle. All phones that the reference lacks are alike."""
    if len(reference) > _LONGEST_REFERENCE:
        raise MarkingBudgetExceeded(
            f"exact error marking takes a reference of at most {_LONGEST_REFERENCE:,} words or "
            f"phones, not {len(reference):,}"
        )
    codes = {phone: code for code, phone in enumerate(reference)}
    kinds: dict[tuple[int, ...], int] = {}
    coded = (tuple([codes.get(phone, -1) for phone in word]) for word in pronunciations)
    kind_of = np.array([kinds.setdefault(word, len(kinds)) for word in coded])
    starts = np.array([0, *accumulate(map(len, kinds))])

    sources = np.repeat(np.arange(len(lattice.finals)), lattice.degrees)
    keys = lattice.targets.astype(np.int64) * len(kinds) + kind_of[lattice.labels]
    order = np.argsort(keys, kind="stable")
    keys, sources = keys[order], sources[order]
    new = np.ones(len(keys), bool)
    new[1:] = (keys[1:] != keys[:-1]) | (sources[1:] != sources[:-1])
    bundle_of = np.empty_like(order)
    bundle_of[order] = np.cumsum(new) - 1
    keys = keys[new]
    targets, kind = np.divmod(keys, len(kinds))
    bundles = Bundles(
        sources[new],
        targets,
        np.searchsorted(keys, keys),
        starts[kind],
        starts[kind + 1],
        np.array([phone for word in kinds for phone in word], np.int16),
        np.array([-2, *(codes[phone] for phone in reference), *[-2] * WIDTH], np.int16),
    )
    return bundles, bundle_of


def position_bands(bundles: Bundles, finals: NDArray, length: int, budget: Budget) -> NDArray:
    """(nodes, 5) for ``bound_differences``, but for the last column.

    A position is outside a node's band if the fewest errors of an alignment through it are more
    than any path through the node has.
    """
    bands = np.zeros((len(finals), 5), np.int64)
    if length < _BANDED_FROM:
        bands[:, 1] = bands[:, 3] = length
        return bands
    phones = int((bundles.ends - bundles.starts + 1).sum())
    budget.spend((length + 1) * (18 * len(finals) + phones // 2))
    backwards = Bundles(
        bundles.targets[::-1].copy(),
        bundles.sources[::-1].copy(),
        bundles.runs,
        len(bundles.phones) - bundles.ends[::-1],
        len(bundles.phones) - bundles.starts[::-1],
        bundles.phones[::-1].copy(),
        bundles.reference[length + 1 :: -1].copy(),
    )
    totals = _extremes(bundles, np.arange(len(finals)) == 0, length)
    totals += _extremes(backwards, finals, length)[:, :, ::-1]
    inside = totals[:, 0] <= totals[:, 1].min(1, keepdims=True)
    bands[:, 0] = bands[:, 2] = inside.argmax(1)
    bands[:, 1] = bands[:, 3] = length - inside[:, ::-1].argmax(1)
    np.minimum.at(bands[:, 2], bundles.targets, bands[bundles.sources, 0])
    np.maximum.at(bands[:, 3], bundles.targets, bands[bundles.sources, 1])
    return bands


def _extremes(bundles: Bundles, starting: NDArray, length: int) -> NDArray:
    extremes = np.zeros((len(starting) + 1, 2, length + 1), np.int32)
    extremes[:, 0] = 1 << 29
    extremes[:-1][starting] = np.arange(length + 1)
    extreme_distances(bundles, extremes)
    return extremes[:-1]
