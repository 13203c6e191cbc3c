"""Random changes to filterbank features, so that a network learns more from little speech."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.errors import InputError


@dataclass(frozen=True)
class Augmentation:
    """The keys of ``augmentation`` in ``conf/acoustic/hybrid.yaml``, which explains them."""

    warp: float = 0.0
    tempo: float = 0.0
    tilt: float = 0.0
    masked_filters: int = 0
    masked_frames: int = 0

    def __post_init__(self) -> None:
        if min(vars(self).values()) < 0 or max(self.warp, self.tempo) >= 1:
            raise InputError("augmentation: nothing can be negative, nor warp or tempo 1 or more")

    @property
    def changes_spectrum(self) -> bool:
        return bool(self.warp or self.tilt or self.masked_filters)

    def check(self, key: str, features: str) -> None:
        if features != "fbank" and self.changes_spectrum:
            raise InputError(
                f"{key}.augmentation: warp, tilt and masked_filters work on fbank features alone; "
                "set them to 0"
            )

    def __call__(
        self, features: Tensor, lengths: Tensor, targets: Tensor, filters: int, dim: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Change standardised features (batch, frames, columns), and their frames' targets.

        The first ``dim`` columns are k * ``filters``. Any others change in time alone.
        """
        batch, frames, _ = features.shape
        device = features.device
        filters = filters if self.changes_spectrum else 1

        def uniform(*shape: int) -> Tensor:
            return 2 * torch.rand(shape, device=device) - 1

        rate = 1 + self.tempo * float(2 * torch.rand(1) - 1)  # on the CPU, as it sets a shape
        times = (torch.arange(max(int(frames / rate), 1), device=device) * rate).long()
        lengths = (times < lengths[:, None]).sum(1)
        features, targets = features[:, times], targets[:, times]
        values = features[..., :dim].unflatten(2, (-1, filters))

        bins = torch.arange(filters, device=device)
        read = bins * (1 + self.warp * uniform(batch, 1))
        if filters > 1:  # On a GPU, torch needs a C compiler for a product over one column.
            blend = (1 - (read.clamp(max=filters - 1)[:, None] - bins[:, None]).abs()).clamp(min=0)
            values = (values.flatten(1, 2) @ blend).view_as(values)
        waves = torch.cos(torch.pi * torch.arange(4, device=device)[:, None] * bins / filters)
        values[:, :, 0] += (self.tilt * uniform(batch, 4) @ waves)[:, None]

        def spared(size: int, widest: int, count: int) -> Tensor:
            centres = torch.rand(batch, count, 1, device=device) * size
            radii = torch.rand(batch, count, 1, device=device) * widest / 2
            return ((torch.arange(size, device=device) - centres).abs() >= radii).all(1)

        values = values * spared(filters, self.masked_filters, 2)[:, None, None]
        values = torch.cat([values.flatten(2), features[..., dim:]], 2)
        values = values * spared(len(times), self.masked_frames, len(times) // 50)[..., None]
        return values, lengths, targets
