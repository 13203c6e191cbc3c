"""Keeping a dynamic program out of the reach of ``torch.compile`` and of autocast."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def eager(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run ``function`` untraced, and in the dtypes of its tensors.

    Tracing would unroll the loop over frames. The compiler takes seconds to import, so it is told
    only once something else has loaded it.
    """

    def exact(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if not (torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")):
            return function(*args, **kwargs)
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return function(*args, **kwargs)

    @wraps(function)
    def untraced(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        run = torch.compiler.disable(exact) if "torch._dynamo" in sys.modules else exact
        return run(*args, **kwargs)

    return untraced
