"""Several copies of one semiring, side by side."""

from __future__ import annotations

from torch import Tensor

from asrstruct.semiring.base import Semiring, checked_count, checked_semiring
from asrstruct.semiring.scalar import RealSemiring


class VectorSemiring(Semiring):
    """``size`` elements of ``base``, added and multiplied position by position.

    An element is (size, *base.shape). With the default base, the real semiring, this is the vector
    semiring of Layton and Gales (2007). ``lift`` gives every position the same weight: multiply
    lifted weights by vectors of your own, or override it.
    """

    def __init__(self, size: int, base: Semiring | None = None) -> None:
        self.base = RealSemiring() if base is None else checked_semiring("base", base)
        self.shape = (checked_count("size", size), *self.base.shape)

    def lift(self, weights: Tensor) -> Tensor:
        return self.base.lift(weights[..., None].expand(*weights.shape, self.shape[0]))

    def plus(self, left: Tensor, right: Tensor) -> Tensor:
        return self.base.plus(left, right)

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return self.base.times(left, right)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return self.base.sum(values, self.axis(values, dim))
