"""The quadratic programme of the 1-slack cutting-plane method (Joachims et al. 2009)."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from scipy.sparse import csr_array

_JITTER = 1e-12
_MULTIPLIER_ROUNDS = 3
_IDLE_LIMIT = 30
_CUTS_BETWEEN_SEARCHES = 300


class Plane(NamedTuple):
    """``height + slope . w``, where ``slope`` is a sparse row."""

    height: float
    slope: csr_array

    @classmethod
    def through(cls, point: NDArray, value: float, gradient: NDArray) -> Plane:
        slope = csr_array(gradient[None].astype(np.float32))
        return cls(value - (slope @ point).item(), slope)

    def at(self, point: NDArray) -> float:
        return self.height + (self.slope @ point).item()


def on_simplex(gram: NDArray, heights: NDArray) -> NDArray:
    """The distribution a that minimises a . gram a / 2 - heights . a.

    Non-negative least squares solves the augmented Lagrangian of its sum.
    """
    stiffness = max(gram.diagonal().max(), np.ptp(heights), 1e-30) * 100
    factor = cholesky(gram + stiffness * (1 + _JITTER * np.eye(len(gram))))
    pull = heights - heights.max() + stiffness
    for _ in range(_MULTIPLIER_ROUNDS):
        target = solve_triangular(factor, pull, trans="T")
        shares = nnls(factor, target, maxiter=100 * len(gram))[0]
        pull = pull + stiffness * (1 - shares.sum())
    return shares / shares.sum()


class _WorkingSet:
    """Planes that lie below the whole loss. The first is zero, and stays."""

    def __init__(self, size: int, l2: float) -> None:
        self._l2, self._slopes, self._gram = l2, np.zeros((1, size)), np.zeros((1, 1))
        self._heights, self._idle = np.zeros(1), np.zeros(1)

    def add(self, height: float, slope: NDArray) -> None:
        self._slopes = np.vstack([self._slopes, slope])
        self._heights, self._idle = np.append(self._heights, height), np.append(self._idle, 0)
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1] = self._gram[:, -1] = self._slopes @ slope / self._l2

    def solve(self) -> tuple[NDArray, float]:
        """The minimiser under these planes, and the dual's value, which bounds the optimum."""
        shares = on_simplex(self._gram, self._heights)
        point = -shares @ self._slopes / self._l2
        dual = float(shares @ self._heights - self._l2 * (point @ point) / 2)
        self._idle = (self._idle + 1) * (shares == 0)
        self._idle[0] = 0
        if not (kept := self._idle < _IDLE_LIMIT).all():
            self._slopes, self._gram = self._slopes[kept], self._gram[kept][:, kept]
            self._heights, self._idle = self._heights[kept], self._idle[kept]
        return point, dual


class Solution(NamedTuple):
    """The best point that was searched at, its objective, and a lower bound on the optimum."""

    point: NDArray
    primal: float
    dual: float
    searches: int


class OneSlack:
    """Minimises l2 |w|^2 / 2 + sum_i (f_i(w) - r_i(w)), for convex f_i >= r_i and affine r_i.

    Each part i keeps its last ``cache`` planes of f_i. Cuts are made from those for as long as
    they are of use, and only then is there a search.
    """

    def __init__(self, l2: float, parts: int, cache: int) -> None:
        self._l2, self._caches = l2, [deque[Plane](maxlen=cache) for _ in range(parts)]

    def _remember(self, planes: Iterable[Plane]) -> None:
        for cache, plane in zip(self._caches, planes, strict=True):
            cache.append(plane)

    def _cut(self, point: NDArray, references: list[Plane]) -> tuple[float, NDArray]:
        """The highest plane of the whole loss at a point that the caches can make."""
        height, slope = 0.0, np.zeros_like(point)
        for cache, reference in zip(self._caches, references, strict=True):
            best = max(reference, *cache, key=lambda plane: plane.at(point))
            for plane, sign in ((best, 1), (reference, -1)):
                height += sign * plane.height
                slope[plane.slope.indices] += sign * plane.slope.data
        return height, slope

    def solve(
        self,
        start: NDArray,
        references: list[Plane],
        found: list[Plane],
        search: Callable[[NDArray], list[Plane]],
        tolerance: float,
        most_searches: int,
    ) -> Solution:
        """``search`` gives the planes that touch each f_i at a point; ``found`` are the start's.

        It ends when the duality gap is at most ``tolerance`` times the objective.
        """
        working, point, dual = _WorkingSet(len(start), self._l2), start, 0.0

        def cut() -> float:
            height, slope = self._cut(point, references)
            working.add(height, slope)
            return float(height + slope @ point + self._l2 * (point @ point) / 2)

        self._remember(found)
        best, primal, searches = point, cut(), 1
        while primal - dual > tolerance * primal and searches < most_searches:
            for _ in range(_CUTS_BETWEEN_SEARCHES):
                point, bound = working.solve()
                dual = max(dual, bound)
                if cut() - dual <= max(tolerance * primal / 2, (primal - dual) / 10):
                    break
            self._remember(search(point))
            searches += 1
            if (value := cut()) < primal:
                best, primal = point, value
        return Solution(best, primal, dual, searches)
