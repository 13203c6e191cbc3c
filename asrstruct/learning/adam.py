"""Adam with an L1 penalty that leaves exact zeros."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


class CumulativeL1:
    """After each step, pulls the first group's parameters towards their ``centres``.

    A weight that reaches its centre keeps the pull that it did not use, so the next batch's noise
    does not lift it off again (Tsuruoka et al. 2009). The pull is scaled as Adam scales a gradient.
    """

    def __init__(self, optimizer: torch.optim.Adam, centres: Sequence[Tensor], l1: float) -> None:
        self._centres, self._l1 = centres, l1
        optimizer.register_step_post_hook(self._pull)

    @torch.no_grad()
    def _pull(self, optimizer: torch.optim.Optimizer, *_: object) -> None:
        group = optimizer.param_groups[0]
        for parameter, centre in zip(group["params"], self._centres, strict=True):
            if not (state := optimizer.state.get(parameter)):
                continue
            # In the optimizer's state, so that a checkpoint has them.
            due, taken = (state.setdefault(k, torch.zeros_like(centre)) for k in ("due", "taken"))
            squares = state["exp_avg_sq"] / (1 - group["betas"][1] ** state["step"].item())
            # A weight that no batch has touched yet must not run up a debt that it can never pay.
            due += group["lr"] * self._l1 / squares.sqrt().clamp(min=self._l1)
            offsets = parameter - centre
            signs = offsets.sign()
            pulled = signs * (offsets.abs() - due - signs * taken).clamp(min=0)
            taken += pulled - offsets
            parameter.copy_(centre + pulled)
