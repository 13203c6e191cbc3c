"""Semirings, and batched products of matrices over them."""

from asrstruct.semiring.base import Semiring
from asrstruct.semiring.scalar import LogSemiring, RealSemiring, TropicalSemiring

__all__ = ["LogSemiring", "RealSemiring", "Semiring", "TropicalSemiring"]
