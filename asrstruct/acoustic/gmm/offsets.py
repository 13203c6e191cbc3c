"""Trainable changes to the Gaussians of a GMM, for sequence training."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.model import AcousticModel
from asrstruct.kernels.transfers import moved

Change = Callable[[AcousticModel, Iterable[nn.Module]], AcousticModel]


class GmmShift(nn.Module):
    """Offsets that start at zero. At one, a mean moves by ``means_spread`` of its deviation, and
    a log-variance by ``variances_spread``. Each Gaussian's add to those that its pdf's share."""

    def __init__(self, model: Gmm, means_spread: float, variances_spread: float) -> None:
        super().__init__()
        self.spreads = (means_spread, variances_spread)
        self.own = nn.Parameter(model.means.new_zeros(2, *model.means.shape))
        self.shared = nn.Parameter(model.means.new_zeros(2, 1, *model.means.shape[1:]))

    def forward(self) -> Tensor:
        spreads = moved(torch.tensor(self.spreads, dtype=self.own.dtype), self.own.device)
        return (self.own + self.shared) * spreads.view(2, 1, 1, 1)


def shifted(model: AcousticModel, shifts: Iterable[nn.Module]) -> Gmm:
    """The GMM under the mean of some ``GmmShift``."""
    assert isinstance(model, Gmm)
    means, variances = torch.stack([shift() for shift in shifts]).mean(0)
    moved = model.means + means * model.variances.sqrt()
    return model.with_mixtures(model.weights, moved, model.variances * variances.exp())


class Shifted(AcousticModel):
    """The model that ``changed`` makes of a GMM and a shift, and that follows the shift."""

    def __init__(self, model: AcousticModel, shift: nn.Module, changed: Change = shifted) -> None:
        super().__init__(model.inventory, model.front_end)
        self.model, self.shift, self._changed = model, shift, changed

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self._changed(self.model, [self.shift])(features, lengths)
