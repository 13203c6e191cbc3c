"""New offsets for one expert, given its lists. Their prior is Gaussian, with precision ``l2``."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from asrstruct.heads.lists import Lists
from asrstruct.learning.list_losses import ListLoss

_HISTORY = 5


def optimised(loss: ListLoss, lists: Lists, offsets: NDArray, l2: float, steps: int) -> NDArray:
    """Towards the mode of the posterior, by about ``steps`` gradients of L-BFGS."""

    def objective(point: NDArray) -> tuple[float, NDArray]:
        value, gradient = loss.with_gradient(lists, point)
        return value + l2 * (point @ point) / 2, gradient + l2 * point

    options = {"maxfun": steps, "maxcor": _HISTORY}
    return minimize(objective, offsets, jac=True, method="L-BFGS-B", options=options).x


def sampled(
    loss: ListLoss,
    lists: Lists,
    offsets: NDArray,
    l2: float,
    steps: int,
    angle: float,
    random: np.random.Generator,
) -> tuple[NDArray, float]:
    """A move of Hamiltonian Monte Carlo, and the probability with which it was accepted.

    The prior's part of each step is an exact rotation by ``angle`` (Beskos et al. 2011), so the
    many weights that the data say little about do not lower that probability.
    """
    point, velocity = offsets, random.standard_normal(len(offsets)) / math.sqrt(l2)
    value, gradient = loss.with_gradient(lists, point)

    def energy() -> float:
        return value + l2 * (point @ point + velocity @ velocity) / 2

    before, cos, sin, kick = energy(), math.cos(angle), math.sin(angle), angle / (2 * l2)
    for _ in range(steps):
        velocity = velocity - kick * gradient
        point, velocity = cos * point + sin * velocity, cos * velocity - sin * point
        value, gradient = loss.with_gradient(lists, point)
        velocity -= kick * gradient
    chance = math.exp(min(before - energy(), 0.0))
    return point if random.random() < chance else offsets, chance
