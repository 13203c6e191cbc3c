"""Tandem features: plain ones, and the decorrelated bottleneck of a hybrid's networks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from asrstruct.acoustic.model import describe, restore
from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.acoustic.neural.projections import whitening
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.derived import DerivedFrontEnd


@torch.no_grad()
def _outputs(hybrid: Hybrid, member: int, frames: Tensor) -> Tensor:
    """(frames, bottleneck + 1), ending in a one."""
    inputs = hybrid.standardise(frames.to(hybrid.centre.device))[None]
    lengths = torch.tensor([len(frames)], device=inputs.device)
    values = hybrid.network(member).bottleneck(inputs, lengths)[0].cpu()
    return torch.nn.functional.pad(values, (0, 1), value=1.0)


def shared_space(hybrid: Hybrid, utterances: Iterable[Tensor]) -> Tensor:
    """(networks, size, size + 1): maps that take each network's bottleneck to the same space.

    That space holds the principal components of all the whitened bottlenecks together, and each
    map is its least-squares fit.
    """
    members, size = range(len(hybrid.networks)), hybrid.options["bottleneck"]
    moments = torch.zeros(len(members) * (size + 1), len(members) * (size + 1)).double()
    for frames in filter(len, utterances):
        values = torch.cat([_outputs(hybrid, member, frames) for member in members], 1).double()
        moments += values.T @ values
    means = moments[size].view(len(members), -1) / moments[size, size]
    covariance = moments / moments[size, size] - means.flatten().outer(means.flatten())
    blocks = [slice(m * (size + 1), m * (size + 1) + size) for m in members]
    whites = [whitening(covariance[block, block]) for block in blocks]
    white = torch.block_diag(*(torch.nn.functional.pad(block, (0, 1)) for block in whites))
    spreads, axes = torch.linalg.eigh(white @ covariance @ white.T)
    fits = (axes * spreads.clamp(min=0).sqrt()).flip(1)[:, :size].split(size)
    maps = torch.stack([fit.T @ block for fit, block in zip(fits, whites, strict=True)])
    return torch.cat([maps, -maps @ means[:, :size, None]], 2).float()


@dataclass(frozen=True)
class Tandem(DerivedFrontEnd):
    """The first source's frames, then the networks' mean bottleneck on the second's.

    A training group's features come from the one network that has not seen it. So a GMM learns
    how the bottleneck varies on new speech, and can be cross-fitted as any other.
    """

    @classmethod
    def of(
        cls, plain: FrontEnd, hybrid: Hybrid, maps: Tensor, folds: Mapping[str, int], key: str
    ) -> Tandem:
        bare = cls(plain.sample_rate, plain.dim + maps.shape[1], key)
        parts = {"hybrid": hybrid, "maps": maps, "members": range(len(maps)), "folds": folds}
        return bare.holding(sources=[plain, hybrid.front_end], **parts)

    @property
    def label(self) -> str:
        return "tandem"

    def without(self, group: str) -> Tandem:
        return self.holding(members=[self.part("folds")[group]])

    def convert(self, frames: Tensor) -> Tensor:
        if not len(frames):
            return frames.new_zeros(0, self.size)
        plain, inputs = frames.split([source.dim for source in self.sources], 1)
        hybrid, maps = self.part("hybrid"), self.part("maps")
        values = [_outputs(hybrid, m, inputs) @ maps[m].T for m in self.part("members")]
        return torch.cat([plain, torch.stack(values).mean(0)], 1)

    def use(self, device: torch.device) -> None:
        super().use(device)
        self.part("hybrid").to(device)

    def _stored(self) -> tuple[dict[str, Any], Mapping[str, Tensor]]:
        hybrid = self.part("hybrid")
        return {"hybrid": describe(hybrid)}, {"maps": self.part("maps"), **hybrid.state_dict()}

    def _restored(self, values: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        weights = dict(tensors)
        maps = weights.pop("maps")
        hybrid = restore(values["hybrid"], weights, self.sources[1])
        return {"hybrid": hybrid, "maps": maps, "members": range(len(maps))}
