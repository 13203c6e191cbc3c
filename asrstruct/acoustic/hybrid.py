"""The hybrid model: a network's state posteriors, divided by the state priors."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from asrstruct.acoustic.inventory import Inventory
from asrstruct.acoustic.model import AcousticModel
from asrstruct.data.features import FeatureConfig


def _splice(values: Tensor, taps: int, stride: int = 1) -> Tensor:
    """Join each run of ``taps`` frames of (batch, frames, dim) into one vector."""
    return values.unfold(1, taps, stride).transpose(2, 3).flatten(2)


class FrameNetwork(nn.Module):
    """A residual time-delay network that gives each frame's logits over the pdfs.

    It runs at half the frame rate and predicts two frames a step. Each frame sees about
    ``2 * layers + 2`` frames on either side; an utterance's edge frames stand in beyond its ends.
    """

    def __init__(self, dim: int, pdfs: int, width: int, layers: int, dropout: float) -> None:
        super().__init__()
        self.first = nn.Linear(6 * dim, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(layers + 1))
        self.hidden = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(layers))
        self.dropout = nn.Dropout(dropout)
        self.last = nn.Linear(width, 2 * pdfs)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        batch, frames, dim = features.shape
        reach = 2 * len(self.hidden) + 2
        times = torch.arange(-reach, frames + frames % 2 + reach, device=features.device)
        times = torch.minimum(times, lengths[:, None] - 1).clamp(min=0)
        extended = features.gather(1, times[..., None].expand(-1, -1, dim))
        values = self.first(_splice(extended, 6, 2)).relu()
        for norm, layer in zip(self.norms, self.hidden, strict=False):
            values = values[:, 1:-1] + layer(_splice(norm(values), 3)).relu()
        logits = self.last(self.dropout(self.norms[-1](values)))
        return logits.view(batch, 2 * logits.shape[1], -1)[:, :frames]


class Hybrid(AcousticModel):
    """The mean log-posterior of one or more networks, less ``log_priors`` (pdfs,)."""

    log_priors: Tensor

    def __init__(
        self,
        inventory: Inventory,
        features: FeatureConfig,
        width: int,
        layers: int,
        dropout: float = 0.0,
        networks: int = 1,
    ) -> None:
        super().__init__(
            inventory, features, width=width, layers=layers, dropout=dropout, networks=networks
        )
        self.networks = nn.ModuleList(
            FrameNetwork(features.dim, inventory.num_pdfs, width, layers, dropout)
            for _ in range(networks)
        )
        self.register_buffer("log_priors", torch.zeros(inventory.num_pdfs))

    def with_networks(self, networks: list[nn.Module]) -> Hybrid:
        """A model with the same priors that shares the given networks."""
        model = Hybrid(self.inventory, self.features, **{**self.options, "networks": 0})
        model.networks.extend(networks)
        model.options["networks"] = len(networks)
        model.centre, model.deviation = self.centre, self.deviation
        model.log_priors = self.log_priors
        return model.train(self.training)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        inputs = self.standardise(features)
        logits = torch.stack([network(inputs, lengths) for network in self.networks]).mean(0)
        return logits.log_softmax(2) - self.log_priors
