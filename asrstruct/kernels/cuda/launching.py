"""Declaring and launching Triton kernels, so that new sizes and views need no new binary."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
from torch import Tensor


def kernel(function: Callable[..., None]) -> Any:
    """``triton.jit`` without specialisation on the values of integers or on alignment.

    Annotate integers as ``tl.int64``: then no size changes the signature or overflows an offset.
    """
    parameters = inspect.signature(function).parameters.values()
    names = [each.name for each in parameters if "constexpr" not in str(each.annotation)]
    # In Triton 3.1 the first option covers both, and the second does not exist.
    known = inspect.signature(triton.jit).parameters
    options = ("do_not_specialize", "do_not_specialize_on_alignment")
    return triton.jit(function, **{option: names for option in options if option in known})


def registers(count: int) -> dict[str, int]:
    """The option that grants a thread so many. Left to itself, ptxas spills to fit more blocks."""
    return {} if torch.version.hip else {"maxnreg": count}


def one_block(warps: int) -> dict[str, int]:
    """The options of a long sweep, whose block may have all the registers of a multiprocessor."""
    return {"num_warps": warps, **registers(min(65536 // (32 * warps), 255))}


def launch(function: Any, programs: int, first: Tensor, /, *rest: Any, **options: int) -> None:
    """Run ``programs`` programs on the device of ``first``, which need not be the current one.

    The grid has one axis, as CUDA allows only 65,535 programs along the others. Software
    pipelining is off, so that no load is issued ahead of the barrier that it follows.
    """
    if programs:
        with torch.cuda.device_of(first):
            function[(programs,)](first, *rest, num_stages=1, **options)
