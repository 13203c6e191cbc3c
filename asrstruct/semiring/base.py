"""The interface of semirings."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Semiring(ABC):
    """Addition and multiplication on tensors of elements, with broadcasting.

    One element takes the last axes of a tensor, of sizes ``shape``; a scalar semiring has none.
    Dynamic programs take natural-log weights and ``lift`` them, so the zero is ``lift(-inf)`` and
    the one is ``lift(0)``. ``times`` need not commute: its left argument comes first on the path.
    """

    shape: tuple[int, ...] = ()

    @abstractmethod
    def lift(self, weights: Tensor) -> Tensor:
        """Elements (..., *shape) for log weights (...)."""

    @abstractmethod
    def plus(self, left: Tensor, right: Tensor) -> Tensor: ...

    @abstractmethod
    def times(self, left: Tensor, right: Tensor) -> Tensor: ...

    def zero(self, like: Tensor) -> Tensor:
        """The identity of ``plus``, on the device of ``like`` and in its dtype."""
        return self.lift(_scalar(-torch.inf, like))

    def one(self, like: Tensor) -> Tensor:
        """The identity of ``times``, on the device of ``like`` and in its dtype."""
        return self.lift(_scalar(0.0, like))

    def axis(self, values: Tensor, dim: int) -> int:
        """``dim`` counted from the front. A negative one counts back from before ``shape``."""
        return dim if dim >= 0 else dim + values.ndim - len(self.shape)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        """``plus`` over an axis, as a balanced tree. Override it where there is a faster way."""
        values = values.movedim(self.axis(values, dim), 0)
        if not len(values):
            return self.zero(values).expand(values.shape[1:])
        while len(values) > 1:
            half = len(values) // 2
            paired = self.plus(values[:half], values[half : 2 * half])
            values = torch.cat([paired, values[2 * half :]])
        return values[0]


def _scalar(value: float, like: Tensor) -> Tensor:
    dtype = like.dtype if like.is_floating_point() else None
    return torch.full((), value, dtype=dtype, device=like.device)


def checked_semiring(name: str, semiring: Semiring) -> Semiring:
    """``semiring``, if it is an instance of one."""
    if not isinstance(semiring, Semiring):
        raise TypeError(
            f"{name} must be a Semiring instance, such as LogSemiring(), not {semiring!r}"
        )
    return semiring


def checked_count(name: str, count: int) -> int:
    """``count``, if it is a positive integer."""
    if isinstance(count, bool) or not hasattr(count, "__index__"):
        raise TypeError(f"{name} must be an integer, not {count!r}")
    if count < 1:
        raise ValueError(f"{name} must be at least 1, not {count}")
    return operator.index(count)
