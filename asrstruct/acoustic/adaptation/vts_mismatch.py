"""How additive noise and a channel change Gaussians of cepstra, to first order."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

_WIDEST_GAP = 40.0


class Noise(NamedTuple):
    """A mixture of Gaussians for the additive noise, and a constant ``channel`` (statics,).

    ``weights`` is (components,). ``means`` (components, statics) are of the static features, since
    a noise's deltas average zero. ``variances`` is (components, orders, statics).
    """

    weights: Tensor
    means: Tensor
    variances: Tensor
    channel: Tensor


class Compensated(NamedTuple):
    """``means`` and ``variances`` (components, gaussians, orders, statics) of noisy speech.

    ``slopes`` (components, gaussians, statics, statics) is its Jacobian for the noise. That for
    the speech and for the channel is the identity less this.
    """

    means: Tensor
    variances: Tensor
    slopes: Tensor


class Mismatch:
    """y = x + h + C log(1 + e^u + 2 a e^(u/2)), where u = C^+ (n - x - h).

    x is the speech, n the noise, h the channel and a the ``phase`` factor: 0 adds powers, and 1
    adds magnitudes. ``transform`` (filters, statics) is the transpose of C, and has orthogonal
    columns.
    """

    def __init__(self, transform: Tensor, phase: float) -> None:
        self._transform, self._phase = transform, phase
        self._inverse = (transform / transform.square().sum(0)).T
        self._products = (transform[:, :, None] * self._inverse.T[:, None]).flatten(1)

    def attenuation(self, cepstra: Tensor) -> Tensor:
        """The cepstra of a channel (statics,), without its gains above one."""
        return (cepstra @ self._inverse).clamp(max=0) @ self._transform

    def compensate(self, means: Tensor, variances: Tensor, noise: Noise) -> Compensated:
        """Expand around the means of each clean Gaussian (gaussians, orders, statics) and noise.

        Deltas pass through the statics' Jacobians, and covariances are cut to their diagonals.
        """
        speech = means[:, 0] + noise.channel
        gaps = (noise.means @ self._inverse)[:, None] - speech @ self._inverse
        ratios = (gaps.clamp(-_WIDEST_GAP, _WIDEST_GAP) / 2).exp()
        part = ratios * (ratios + self._phase)
        total = 1 + part + self._phase * ratios
        shares = part / total
        statics = speech + (total.log() + (gaps - _WIDEST_GAP).relu()) @ self._transform
        deltas = ((means[:, 1:] @ self._inverse) * (1 - shares[:, :, None])) @ self._transform

        slopes = (shares @ self._products).unflatten(2, (means.shape[2], -1))
        # With F for the slopes, (I - F)^2 is F^2 + I - 2 diag(F), element by element.
        spread = (variances + noise.variances[:, None]) @ slopes.square().mT
        spread = spread + variances * (1 - 2 * slopes.diagonal(0, 2, 3))[:, :, None]
        return Compensated(torch.cat([statics[:, :, None], deltas], 2), spread, slopes)
