"""The cheapest way to edit one network of words into another.

Row 0 of a network's table is its start. Each later row is a word, which follows the row ``FIRST``,
or a junction, where the rows ``FIRST`` and ``SECOND`` meet. The last row is the end. Time is in
proportion to the product of the tables' lengths, and memory is two bits for each pair of rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

# A word matches those whose column BY is from LOW up to HIGH. That is its own RANK, unless it is a
# fragment: the words that start or end alike are adjacent in RANK or in RANK_BACKWARDS.
FIRST, SECOND, RANK, RANK_BACKWARDS, IS_FRAGMENT, BY, LOW, HIGH = range(8)
NONE = -1
_PAIRED, _INSERTED, _DELETED = range(3)
# Python gets through this many pairs in about the time that Numba takes to load.
_WORTH_COMPILING = 200_000
_pairs_so_far = 0


def cheapest_edits(
    reference: np.ndarray,
    hypothesis: np.ndarray,
    deletion: np.ndarray,
    insertion: np.ndarray,
    substitution: float,
    pairs_win_ties: bool,
) -> list[list[int]]:
    """Each step's reference row, hypothesis row and whether they match. Row 0 is no word.

    The tables are int32 (rows, 8), and the costs of leaving each row alone float32 (rows,). In a
    tie, an insertion beats a deletion, and the first way into a junction beats the second.
    """
    global _pairs_so_far
    _pairs_so_far += len(reference) * len(hypothesis)
    search = _compiled() if _pairs_so_far > _WORTH_COMPILING else _search
    costs = deletion, insertion, np.float32(substitution)
    return search(reference, hypothesis, *costs, pairs_win_ties)[::-1].tolist()


@cache
def _compiled() -> Callable[..., np.ndarray]:
    import numba

    return numba.njit(cache=True)(_search)


def _search(
    ref: np.ndarray,
    hyp: np.ndarray,
    deletion: np.ndarray,
    insertion: np.ndarray,
    substitution: np.float32,
    pairs_win_ties: bool,
) -> np.ndarray:
    def matches(i: int, j: int) -> bool:
        if hyp[j, IS_FRAGMENT] and not ref[i, IS_FRAGMENT]:
            return hyp[j, LOW] <= ref[i, hyp[j, BY]] < hyp[j, HIGH]
        return ref[i, LOW] <= hyp[j, ref[i, BY]] < ref[i, HIGH]

    rows, columns = len(ref), len(hyp)
    last_use = np.zeros(rows, np.int32)
    for i in range(1, rows):
        last_use[ref[i, FIRST]] = last_use[max(ref[i, SECOND], 0)] = i
    moves = np.zeros((rows, (columns + 3) // 4), np.uint8)
    forgotten = np.zeros(1, np.float32)
    totals = [forgotten] * rows
    for i in range(rows):
        row = totals[i] = np.zeros(columns, np.float32)
        above, other = totals[ref[i, FIRST]], ref[i, SECOND]
        beside, deleted, packed = totals[max(other, 0)], deletion[i], 0
        for j in range(columns):
            left, move = hyp[j, FIRST], 0
            if other != NONE:
                move = 1 if beside[j] < above[j] else 0
                row[j] = min(beside[j], above[j])
            elif hyp[j, SECOND] != NONE:
                move = 1 if row[hyp[j, SECOND]] < row[left] else 0
                row[j] = min(row[hyp[j, SECOND]], row[left])
            elif i and j:
                inserted, best = row[left] + insertion[j], above[j] + deleted
                move = _INSERTED if inserted <= best else _DELETED
                best = min(inserted, best)
                paired = above[left] if matches(i, j) else above[left] + substitution
                move = _PAIRED if (paired < best) | (pairs_win_ties & (paired == best)) else move
                row[j] = min(paired, best)
            elif i:
                row[j], move = above[j] + deleted, _DELETED
            elif j:
                row[j], move = row[left] + insertion[j], _INSERTED
            packed = (packed if j & 3 else 0) | move << 2 * (j & 3)
            moves[i, j >> 2] = packed
        for earlier in (ref[i, FIRST], other):
            if earlier > 0 and last_use[earlier] == i:
                totals[earlier] = forgotten

    steps, count = np.zeros((rows + columns, 3), np.int32), 0
    i, j = rows - 1, columns - 1
    while i or j:
        move = int(moves[i, j >> 2]) >> 2 * (j & 3) & 3
        if ref[i, SECOND] != NONE:
            i = int(ref[i, move])
        elif hyp[j, SECOND] != NONE:
            j = int(hyp[j, move])
        else:
            steps[count, 2] = move == _PAIRED and matches(i, j)
            if move != _INSERTED:
                steps[count, 0], i = i, int(ref[i, FIRST])
            if move != _DELETED:
                steps[count, 1], j = j, int(hyp[j, FIRST])
            count += 1
    return steps[:count]
