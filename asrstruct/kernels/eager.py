"""Keeping ``torch.compile`` and autocast out of the dynamic programs."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run ``function`` as written: behind a graph break in compiled code, and with autocast off.

    The compiler cannot trace a Numba kernel, and would unroll a plain body's loop over frames.
    """

    def exact(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with ExitStack() as stack:
            for device in ("cpu", "cuda"):
                if torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # Importing the compiler takes seconds, and nothing can be compiled until someone has.
        run = torch.compiler.disable(exact) if "torch._dynamo" in sys.modules else exact
        return run(*args, **kwargs)

    # The compiler counts recompilations for each code object, so wrappers must not share one.
    wrapper: Any = guarded
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)
    return wrapper
