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
                for parameter in group["params"]:
                    change = self._muon(parameter) if group["muon"] else self._adam(parameter)
                    decay = group["lr"] * group["weight_decay"] * (parameter.ndim > 1)
                    parameter.mul_(1 - decay).sub_(change, alpha=group["lr"])
        return loss

    def _mean(self, parameter: Tensor, name: str, value: Tensor, keep: float) -> Tensor:
        state = self.state[parameter]
        if name not in state:
            state[name] = torch.zeros_like(value)
        return state[name].lerp_(value, 1 - keep)

    def _muon(self, parameter: Any) -> Tensor:
        gradient, shape = parameter.grad, parameter.shape[-2:]
        ahead = gradient.lerp(self._mean(parameter, "mean", gradient, _MOMENTUM), _MOMENTUM)
        return orthogonalised(ahead.view(-1, *shape)).reshape_as(ahead) * (
            _STEP_SIZE * max(shape) ** 0.5
        )

    def _adam(self, parameter: Any) -> Tensor:
        gradient, one = parameter.grad, parameter.new_ones(())
        mean = self._mean(parameter, "mean", gradient, _MOMENTUM)
        square = self._mean(parameter, "square", gradient.square(), _SECOND_MOMENT)
        square = square / self._mean(parameter, "square_weight", one, _SECOND_MOMENT)
        return mean / self._mean(parameter, "weight", one, _MOMENTUM) / (square.sqrt() + 1e-8)
