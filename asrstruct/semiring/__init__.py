"""Semirings, and batched products of matrices over them."""

from asrstruct.semiring.base import Semiring
from asrstruct.semiring.entropy import EntropySemiring
from asrstruct.semiring.k_best import KBestSemiring
from asrstruct.semiring.scalar import LogSemiring, RealSemiring, TropicalSemiring
from asrstruct.semiring.vector import VectorSemiring

__all__ = [
    "EntropySemiring",
    "KBestSemiring",
    "LogSemiring",
    "RealSemiring",
    "Semiring",
    "TropicalSemiring",
    "VectorSemiring",
]
