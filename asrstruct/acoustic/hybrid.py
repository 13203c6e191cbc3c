"""The hybrid model: a network's state posteriors, divided by the state priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from asrstruct.acoustic.inventory import Inventory
from asrstruct.acoustic.model import AcousticModel, Information
from asrstruct.data.front_end import FrontEnd


def _splice(values: Tensor, taps: int, stride: int = 1) -> Tensor:
    """Join each run of ``taps`` frames of (batch, frames, dim) into one vector."""
    return values.unfold(1, taps, stride).transpose(2, 3).flatten(2)


def _by_frame(values: Tensor, frames: int) -> Tensor:
    """(batch, steps, 2 * size) as (batch, frames, size)."""
    return values.unflatten(2, (2, -1)).flatten(1, 2)[:, :frames]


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

    def last_hidden(self, features: Tensor, lengths: Tensor) -> Tensor:
        """(batch, steps, width): what the output layer reads."""
        _, frames, dim = features.shape
        reach = 2 * len(self.hidden) + 2
        times = torch.arange(-reach, frames + frames % 2 + reach, device=features.device)
        times = torch.minimum(times, lengths[:, None] - 1).clamp(min=0)
        extended = features.gather(1, times[..., None].expand(-1, -1, dim))
        values = self.first(_splice(extended, 6, 2)).relu()
        for norm, layer in zip(self.norms, self.hidden, strict=False):
            values = values[:, 1:-1] + layer(_splice(norm(values), 3)).relu()
        return self.dropout(self.norms[-1](values))

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        return _by_frame(self.last(self.last_hidden(features, lengths)), features.shape[1])


class Hybrid(AcousticModel):
    """The mean log-posterior of one or more networks, less ``log_priors`` (pdfs,).

    Each network's hidden units mean something else, so weights on them are kept for each network.
    ``members`` are the networks in use, which is all of them except in ``alone``.
    """

    log_priors: Tensor

    def __init__(
        self,
        inventory: Inventory,
        features: FrontEnd,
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
        self.members: Sequence[int] = range(networks)
        self.register_buffer("log_priors", torch.zeros(inventory.num_pdfs))

    def alone(self, member: int) -> Hybrid:
        """A model that shares these networks and priors, and uses only one network."""
        model = Hybrid(self.inventory, self.features, **{**self.options, "networks": 0})
        model.networks, model.options, model.members = self.networks, self.options, [member]
        model.centre, model.deviation = self.centre, self.deviation
        model.log_priors = self.log_priors
        return model

    def _hidden(self, features: Tensor, lengths: Tensor) -> dict[int, Tensor]:
        inputs = self.standardise(features)
        return {m: self._network(m).last_hidden(inputs, lengths) for m in self.members}

    def _network(self, member: int) -> FrameNetwork:
        return cast(FrameNetwork, self.networks[member])

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        inputs = self.standardise(features)
        logits = torch.stack([self.networks[m](inputs, lengths) for m in self.members]).mean(0)
        return logits.log_softmax(2) - self.log_priors

    def information(self) -> dict[str, Information]:
        """``output`` holds each pdf's weights and then its bias, for even and then odd frames.

        The information is taken to be the power of their inputs, which the last norm sets.
        """
        norms = [self._network(member).norms[-1] for member in range(len(self.networks))]
        power = torch.stack([torch.stack([*norm.parameters()]).square().sum(0) for norm in norms])
        power = pad(power.detach(), (0, 1), value=1.0).repeat(1, 2)
        return {"output": Information(power[:, None].expand(-1, self.inventory.num_pdfs, -1))}

    def moved(
        self, changes: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        """The softmax's normaliser is held: it is the same for all the hypotheses of a frame."""
        return self(features, lengths)[..., pdfs] + self.tangents(changes, pdfs, features, lengths)

    def tangents(
        self, direction: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        changes = direction["output"].unflatten(2, (2, -1)).transpose(1, 2).flatten(1, 2)
        terms = [
            linear(hidden, changes[member, :, :-1], changes[member, :, -1])
            for member, hidden in self._hidden(features, lengths).items()
        ]
        return _by_frame(torch.stack(terms).mean(0), features.shape[1])

    def layer_sizes(self) -> dict[str, int]:
        hidden = len(self.networks) * self.options["width"]
        return {"posteriors": self.inventory.num_pdfs, "hidden": hidden}

    def layer(self, name: str, features: Tensor, lengths: Tensor) -> Tensor:
        if name == "posteriors":
            return (self(features, lengths) + self.log_priors).exp()
        hidden = self._hidden(features, lengths)
        unused = torch.zeros_like(hidden[self.members[0]])
        joined = torch.cat([hidden.get(m, unused) for m in range(len(self.networks))], 2)
        return (joined / len(hidden)).repeat_interleave(2, 1)[:, : features.shape[1]]
