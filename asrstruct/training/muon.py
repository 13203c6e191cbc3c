"""Muon (Jordan et al., 2024): momentum whose step on a matrix has all singular values alike.

PyTorch's own needs version 2.9, and works in bfloat16, which is very slow on most processors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# So many Newton-Schulz steps take singular values from 0.01 to 1 to between 0.68 and 1.2.
_STEPS, _POLYNOMIAL = 4, (3.4445, -4.775, 2.0315)
_MOMENTUM, _SECOND_MOMENT, _STEP_SIZE = 0.9, 0.98, 0.2


def orthogonalised(matrices: Tensor) -> Tensor:
    """(batch, rows, columns), with about the nearest orthonormal rows or columns."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    values = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)
    a, b, c = _POLYNOMIAL
    for number in range(_STEPS):
        gram = values @ values.mT
        if not number:  # a closer bound on the largest singular value
            bound = gram.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)
            gram, values = gram / bound, values / bound.sqrt()
        values = torch.baddbmm(
            values, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), values, beta=a
        )
    return values


def _taken_together(parameters: Iterable[Tensor]) -> Iterable[list[Tensor]]:
    """A GPU takes all of one shape at once, in few launches. A CPU's cache holds only one."""
    groups: dict[object, list[Tensor]] = {}
    for parameter in parameters:
        groups.setdefault(parameter.shape if parameter.is_cuda else id(parameter), []).append(
            parameter
        )
    return groups.values()


def _stacked(tensors: list[Tensor]) -> Tensor:
    return torch.stack(tensors) if len(tensors) > 1 else tensors[0][None]


class Muon(torch.optim.Optimizer):
    """Muon on ``matrices`` (..., rows, columns), in steps as large as Adam's; Adam on ``others``.

    The weight decay is decoupled, and spares vectors.
    """

    def __init__(
        self, matrices: Iterable[Tensor], others: Iterable[Tensor], lr: float, weight_decay: float
    ) -> None:
        groups = [{"params": [*matrices], "muon": True}, {"params": [*others], "muon": False}]
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for alike in _taken_together(group["params"]):
                    changes = self._muon(alike) if group["muon"] else self._adam(alike)
                    decay = group["lr"] * group["weight_decay"] * (alike[0].ndim > 1)
                    torch._foreach_mul_(alike, 1 - decay)
                    torch._foreach_sub_(alike, changes.unbind(), alpha=group["lr"])
        return loss

    def _mean(self, alike: list[Tensor], name: str, values: Tensor, keep: float) -> Tensor:
        """Running means, stacked as ``values`` are."""
        states = [self.state[parameter] for parameter in alike]
        for state in states:
            if name not in state:
                state[name] = torch.zeros_like(values[0])
        means = [state[name] for state in states]
        torch._foreach_lerp_(means, values.unbind(), 1 - keep)
        return _stacked(means)

    def _muon(self, alike: list[Any]) -> Tensor:
        gradients, shape = _stacked([parameter.grad for parameter in alike]), alike[0].shape[-2:]
        ahead = gradients.lerp(self._mean(alike, "mean", gradients, _MOMENTUM), _MOMENTUM)
        return orthogonalised(ahead.view(-1, *shape)).reshape_as(ahead) * (
            _STEP_SIZE * max(shape) ** 0.5
        )

    def _adam(self, alike: list[Any]) -> Tensor:
        gradients = _stacked([parameter.grad for parameter in alike])
        ones, shape = gradients.new_ones(len(alike)), (-1, *[1] * alike[0].ndim)
        mean = self._mean(alike, "mean", gradients, _MOMENTUM)
        square = self._mean(alike, "square", gradients.square(), _SECOND_MOMENT)
        square = square / self._mean(alike, "square_weight", ones, _SECOND_MOMENT).view(shape)
        weight = self._mean(alike, "weight", ones, _MOMENTUM).view(shape)
        return mean / weight / (square.sqrt() + 1e-8)
