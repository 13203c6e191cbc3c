"""Compiling without reference counts, which takes a private option of Numba's."""

from __future__ import annotations

from typing import Any

from numba import njit
from numba.core import cpu


def uncounted_jit(**options: Any) -> Any:
    """``njit`` for code that allocates nothing, and so need not count references to arrays.

    A Numba that does not know the option compiles the same code with the counts, which is slower.
    """
    if hasattr(getattr(cpu, "CPUTargetOptions", None), "_nrt"):
        options["_nrt"] = False
    return njit(**options)
