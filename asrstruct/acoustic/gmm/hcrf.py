"""The hidden conditional random field (Gales et al. 2012, eqs. 9 and 24)."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from asrstruct.acoustic.gmm.model import Gmm, mixture_emissions
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.model import AcousticModel
from asrstruct.frontend.base import FrontEnd


class Hcrf(AcousticModel):
    """Each hidden component has free ``weights`` (components, pdfs, 1 + 2 * dim) on a one, a frame
    and its squares. Nothing has to be a density. A state's weight on the one is also its loop's."""

    weights: Tensor

    def __init__(self, inventory: Inventory, front_end: FrontEnd, components: int = 1) -> None:
        super().__init__(inventory, front_end, components=components)
        shape = (components, inventory.num_pdfs, 1 + 2 * front_end.dim)
        self.register_buffer("weights", torch.zeros(shape))

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        return mixture_emissions(self.weights, self.statistics(features))


class HcrfOffsets(nn.Module):
    """Weights on 1, z and (z^2 - 1) / sqrt(2), where z is a frame in its Gaussian's own units.

    Those are uncorrelated, which suits gradient descent. A pdf's components also share some.
    """

    def __init__(self, gmm: Gmm, spreads: tuple[float, float, float]) -> None:
        super().__init__()
        dim = gmm.front_end.dim
        self._spreads = [spreads[0], *[spreads[1]] * dim, *[spreads[2]] * dim]
        self.own = nn.Parameter(gmm.means.new_zeros(*gmm.weights.shape, 1 + 2 * dim))
        self.shared = nn.Parameter(gmm.means.new_zeros(1, *self.own.shape[1:]))

    def forward(self) -> Tensor:
        return (self.own + self.shared) * self.own.new_tensor(self._spreads)


def hcrf_of(gmm: AcousticModel, offsets: Iterable[nn.Module]) -> Hcrf:
    """The GMM's own log-likelihoods, plus the mean of some ``HcrfOffsets``."""
    assert isinstance(gmm, Gmm)
    dim, means = gmm.front_end.dim, gmm.means
    one, z, square = torch.stack([offset() for offset in offsets]).mean(0).split([1, dim, dim], 2)
    linear, quadratic = z * gmm.variances.rsqrt(), square / (math.sqrt(2) * gmm.variances)
    constant = quadratic * (means.square() - gmm.variances) - linear * means
    change = [one + constant.sum(2, keepdim=True), linear - 2 * quadratic * means, quadratic]
    model = Hcrf(gmm.inventory, gmm.front_end, len(means))
    model.centre, model.deviation = gmm.centre, gmm.deviation
    model.weights = gmm.coefficients() + torch.cat(change, 2)
    return model
