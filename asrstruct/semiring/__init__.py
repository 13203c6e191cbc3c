"""Semirings, and batched products of matrices over them."""

from asrstruct.semiring.base import Semiring
from asrstruct.semiring.entropy import EntropySemiring
from asrstruct.semiring.k_best import KBestSemiring
from asrstruct.semiring.matrices import matmul
from asrstruct.semiring.ranges import RangeProducts
from asrstruct.semiring.scalar import LogSemiring, RealSemiring, TropicalSemiring
from asrstruct.semiring.sequences import fold, reduce, scan
from asrstruct.semiring.vector import VectorSemiring

__all__ = [
    "EntropySemiring",
    "KBestSemiring",
    "LogSemiring",
    "RangeProducts",
    "RealSemiring",
    "Semiring",
    "TropicalSemiring",
    "VectorSemiring",
    "fold",
    "matmul",
    "reduce",
    "scan",
]
