"""Higher derivatives for the Numba bodies, which have only the first few of their own."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


def differentiable_gradients(
    outputs: Tensor | Sequence[Tensor], inputs: Sequence[Tensor], seeds: Tensor | Sequence[Tensor]
) -> list[Tensor | None]:
    """Gradients of a plain body's ``outputs``, for a backward pass that is itself recorded."""
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(torch.autograd.grad(outputs, wanted, seeds, create_graph=True, allow_unused=True))
    return [next(found) if tensor.requires_grad else None for tensor in inputs]
