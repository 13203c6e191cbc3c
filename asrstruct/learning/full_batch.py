"""Solvers that take each step from the gradient of the whole training set."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize

from asrstruct.learning.objective import Objective, Record, Solver


@dataclass(frozen=True)
class Lbfgs(Solver):
    """L-BFGS-B, begun afresh in each epoch.

    Under an L1 penalty, each offset is the difference of two parts that cannot be negative. The
    objective is smooth in those, and the bounds give exact zeros.
    """

    passes: int

    def epochs(self, objective: Objective) -> Iterator[Record]:
        split, l1 = objective.l1 > 0, objective.l1

        def joined(point: NDArray) -> NDArray:
            return np.subtract(*point.reshape(2, -1)) if split else point

        def evaluate(point: NDArray) -> tuple[float, NDArray]:
            value, gradient = objective.without_l1(joined(point))
            if not split:
                return value, gradient
            return value + l1 * point.sum(), np.concatenate([l1 + gradient, l1 - gradient])

        point, bounds = np.tile(objective.offsets, 1 + split), Bounds(0) if split else None
        while True:
            options = {"maxfun": self.passes}
            found = minimize(
                evaluate, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )
            objective.move_to(joined(point := found.x))
            yield {"objective": float(found.fun)}


@dataclass(frozen=True)
class Rprop(Solver):
    """Each weight has a step of its own, which grows for as long as its gradient keeps its sign.

    Under an L1 penalty, a weight that would cross zero stops there (Andrew and Gao 2007).
    """

    passes: int
    first_step: float

    def epochs(self, objective: Objective) -> Iterator[Record]:
        offsets, l1 = objective.offsets, objective.l1
        shared = torch.from_numpy(offsets)
        optimizer = torch.optim.Rprop([shared], self.first_step, step_sizes=(1e-9, 1.0))
        value, gradient = objective.without_l1(offsets)
        while True:
            for _ in range(self.passes):
                signs = np.sign(offsets)
                gradient += np.where(signs == 0, -gradient.clip(-l1, l1), l1 * signs)
                shared.grad = torch.from_numpy(gradient)
                optimizer.step()
                if l1:
                    offsets[offsets * signs < 0] = 0.0
                value, gradient = objective.without_l1(offsets)
            yield {"objective": objective.with_l1(value, offsets)}
