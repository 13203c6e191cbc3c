"""The built-in semirings and two that a user might write, with random elements of each."""

import torch

from asrstruct.semiring import (
    EntropySemiring,
    KBestSemiring,
    LogSemiring,
    RealSemiring,
    Semiring,
    TropicalSemiring,
    VectorSemiring,
)


class TwoByTwo(Semiring):
    """Real matrices: ``times`` does not commute, and ``sum`` is the inherited one."""

    shape = (2, 2)

    def lift(self, weights):
        return weights.exp()[..., None, None] * torch.eye(2, device=weights.device)

    def plus(self, left, right):
        return left + right

    def times(self, left, right):
        return left @ right


class Reachable(Semiring):
    """Booleans: is there any path?"""

    def lift(self, weights):
        return weights > -torch.inf

    def plus(self, left, right):
        return left | right

    def times(self, left, right):
        return left & right


SEMIRINGS = {
    "log": LogSemiring(),
    "tropical": TropicalSemiring(),
    "real": RealSemiring(),
    "k_best": KBestSemiring(4),
    "entropy": EntropySemiring(),
    "vector": VectorSemiring(3),
    "vector_of_k_best": VectorSemiring(2, KBestSemiring(2)),
    "two_by_two": TwoByTwo(),
}


def random_elements(semiring, *shape, absent=0.3):
    """Sums of three random weights, each -inf with probability ``absent``; float64."""
    if isinstance(semiring, VectorSemiring):
        return random_elements(semiring.base, *shape, semiring.shape[0], absent=absent)
    if isinstance(semiring, TwoByTwo):
        return torch.rand(*shape, 2, 2, dtype=torch.float64)
    weights = torch.randn(3, *shape, dtype=torch.float64)
    weights[torch.rand(weights.shape) < absent] = -torch.inf
    return semiring.sum(semiring.lift(weights), 0)
