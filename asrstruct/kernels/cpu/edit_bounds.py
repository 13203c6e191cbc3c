"""Bounds on the edit distances of a deterministic lattice's prefixes and suffixes.

Distances are held as *scores*: the distance less the lengths of both sequences. A deletion or an
insertion then scores 0, a substitution -1 and a match -2.
"""

from __future__ import annotations

from typing import NamedTuple

from numpy.typing import NDArray

from asrstruct.kernels.cpu.shorts import WIDTH, equal, lesser, load, plus, splat, store, turn_tile
from asrstruct.kernels.cpu.subsets import helper, kernel

FAR = 16000


class Bundles(NamedTuple):
    """A lattice's arcs, less those that repeat another's source, target and phones.

    They are sorted by target and phones; those that share both form a *run*, and ``runs`` numbers
    them. Bundle ``b`` has ``phones[starts[b]:ends[b]]``. ``reference[j]`` is the phone
    before position ``j``, and is padded. ``phones`` and ``reference`` are int16, the others int64.
    """

    sources: NDArray
    targets: NDArray
    runs: NDArray
    starts: NDArray
    ends: NDArray
    phones: NDArray
    reference: NDArray


@kernel
def extreme_distances(bundles: Bundles, extremes: NDArray) -> None:
    """Bound each node's prefixes' distances from each prefix of the reference.

    ``extremes`` (nodes + 1, 2, positions) holds a lower and an upper bound. It is set for the nodes
    that start, neutral for the others, and its last row is scratch. Bundles need only be in
    topological order.
    """
    spare, size = len(extremes) - 1, extremes.shape[2]
    for bundle in range(len(bundles.sources)):
        row, target = bundles.sources[bundle], bundles.targets[bundle]
        for at in range(bundles.starts[bundle], bundles.ends[bundle]):
            low = high = low_before = high_before = 1 << 30
            for j in range(size):
                cost = bundles.reference[j] != bundles.phones[at]
                low = min(min(extremes[row, 0, j] + 1, low_before + cost), low + 1)
                high = min(min(extremes[row, 1, j] + 1, high_before + cost), high + 1)
                low_before, high_before = extremes[row, 0, j], extremes[row, 1, j]
                extremes[spare, 0, j], extremes[spare, 1, j] = low, high
            row = spare
        for j in range(size):
            extremes[target, 0, j] = min(extremes[target, 0, j], extremes[row, 0, j])
            extremes[target, 1, j] = max(extremes[target, 1, j], extremes[row, 1, j])


@helper
def _padded(count: int) -> int:
    return (count + WIDTH - 1) & -WIDTH


@helper
def _turn(source: NDArray, rows: int, columns: int, target: NDArray) -> None:
    """Minus the transpose of a matrix whose sides are multiples of 16."""
    for row in range(0, rows, WIDTH):
        for column in range(0, columns, WIDTH):
            turn_tile(source, row * columns + column, columns, target, column * rows + row, rows)


@helper
def _prepend(
    bundles: Bundles, bundle: int, band: NDArray, source: NDArray, stride: int, target: NDArray
) -> None:
    """Put a bundle's phones before each column of ``source``, a vector of suffix scores.

    ``source`` has a row for each position of the node's band, and ``target`` for each of its reach.
    Rows beyond the band get the highest score that they can have.
    """
    low, high, first, last = band[0], band[1], band[2], band[3]
    for strip in range(0, stride, WIDTH):
        for position in range(first, last + 1):
            row = low if position < low else high if position > high else position
            rise = 2 * (position - high) if position > high else 0
            values = plus(load(source, (row - low) * stride + strip), splat(rise))
            store(target, (position - first) * stride + strip, values)
        for at in range(bundles.ends[bundle] - 1, bundles.starts[bundle] - 1, -1):
            place, phone = (last - first) * stride + strip, splat(bundles.phones[at])
            best = later = load(target, place)
            for position in range(last, first, -1):
                place -= stride
                score = plus(equal(splat(bundles.reference[position]), phone), splat(-1))
                values = load(target, place)
                best = lesser(best, lesser(values, plus(later, score)))
                later = values
                store(target, place, best)


@kernel
def bound_differences(
    bundles: Bundles, bands: NDArray, bounds: NDArray, diff: NDArray, work: NDArray, turned: NDArray
) -> None:
    """For each node, bound M[k, j] = max over suffixes of (score from k) - (score from j).

    Going back over a word, j picks its way through the word and k answers. Both steps are the
    edit-distance recursion, on M's rows and then on those of -M'. Where the difference is the same
    for all suffixes, M[k, j] is raised by 1 for j <= k, so that only the first dominates the other.
    A run costs O(phones * reach^2 / 16).

    Args:
        bands: (nodes, 5) the first and last position that an alignment can have at the node; its
            reach, which also covers its predecessors' bands; and where its matrix starts.
        bounds: square matrices over the bands, padded to multiples of 16. They start as 0 for final
            nodes and FAR for others, and hold -M' until the node's turn. Node 0's is not needed.
        diff, work, turned: scratch, each of the largest padded reach's square and 16 more.
    """
    node = run = -1
    for bundle in range(len(bundles.sources) - 1, -1, -1):
        band = bands[bundles.targets[bundle]]
        size, reach = _padded(band[1] - band[0] + 1), _padded(band[3] - band[2] + 1)
        if node != bundles.targets[bundle]:
            node, matrix = bundles.targets[bundle], band[4]
            _turn(bounds[matrix:], size, size, diff)
            for k in range(band[1] - band[0] + 1):
                end = k * size + k + 1
                for place in range(k * size, end, WIDTH):
                    tied = equal(load(diff, place), load(bounds, matrix + place))
                    raised = plus(equal(tied, splat(0)), splat(1))
                    store(bounds, matrix + place, plus(load(diff, place), raised))
                for place in range(end, end - k - 1 + size):
                    bounds[matrix + place] = diff[place]
        if run != bundles.runs[bundle]:
            run = bundles.runs[bundle]
            _prepend(bundles, bundle, band, diff, size, work)
            _turn(work, reach, size, turned)
            _prepend(bundles, bundle, band, turned, reach, work)
        before = bands[bundles.sources[bundle]]
        size, shift = _padded(before[1] - before[0] + 1), before[0] - band[2]
        for j in range(before[1] - before[0] + 1):
            row, found = before[4] + j * size, (j + shift) * reach + shift
            for k in range(0, size, WIDTH):
                store(bounds, row + k, lesser(load(bounds, row + k), load(work, found + k)))
