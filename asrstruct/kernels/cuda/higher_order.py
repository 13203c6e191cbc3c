"""Higher derivatives for the Triton bodies, by way of the plain ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def recorded_gradients(
    plain: Callable[..., Any], inputs: Sequence[Tensor], seeds: Tensor | Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """The gradients of ``plain(*inputs)``, for a backward pass that is itself recorded.

    Each input gets an alias, so that one computed from another is not counted through both.
    """
    aliases = [tensor.view_as(tensor) for tensor in inputs]
    wanted = [alias for alias in aliases if alias.requires_grad]
    found = iter(
        torch.autograd.grad(plain(*aliases), wanted, seeds, create_graph=True, allow_unused=True)
    )
    return tuple(next(found) if alias.requires_grad else None for alias in aliases)
