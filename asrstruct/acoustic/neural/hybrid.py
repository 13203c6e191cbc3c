"""The hybrid model: a network's state posteriors, divided by the state priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.model import AcousticModel, Information
from asrstruct.acoustic.neural.networks import (
    Factorised,
    FeedForward,
    FrameNetwork,
    Moments,
    TimeDelay,
)
from asrstruct.acoustic.neural.user_network import OwnNetwork
from asrstruct.frontend.base import FrontEnd


def _network(
    dim: int,
    pdfs: int,
    width: int,
    layers: int,
    dropout: float,
    network: str = "tdnn",
    dilation: int = 1,
    context: int = 4,
    bottleneck: int | None = None,
    network_options: Mapping[str, Any] | None = None,
    rank: int = 0,
    **of_subclasses: Any,
) -> FrameNetwork:
    body: FrameNetwork
    if network == "tdnn":
        body = TimeDelay(dim, width, layers, dilation)
    elif network == "tdnnf":
        body = Factorised(dim, width, layers, rank)
    elif network == "feed_forward":
        body = FeedForward(dim, width, layers, context)
    elif network == "moments":
        body = Moments(dim, context)
        width = body.size
    else:
        body = OwnNetwork(network, dim, network_options or {})
        width = body.size
    body.add_output(width, pdfs, dropout, bottleneck)
    return body


class Hybrid(AcousticModel):
    """The mean log-posterior of one or more networks, less ``log_priors`` (pdfs,).

    Each network's hidden units mean something else, so weights on them are kept for each network.
    ``members`` are the networks in use, which is all of them except in ``alone``.
    """

    log_priors: Tensor

    def __init__(
        self,
        inventory: Inventory,
        front_end: FrontEnd,
        width: int,
        layers: int,
        dropout: float = 0.0,
        networks: int = 1,
        **shape: Any,
    ) -> None:
        """``shape`` holds the further arguments of ``_network``."""
        size = {"width": width, "layers": layers, "dropout": dropout}
        super().__init__(inventory, front_end, **size, networks=networks, **shape)
        self.networks = nn.ModuleList(
            _network(front_end.dim, inventory.num_pdfs, width, layers, dropout, **shape)
            for _ in range(networks)
        )
        self.members: Sequence[int] = range(networks)
        self.register_buffer("log_priors", torch.zeros(inventory.num_pdfs))

    def of(self, networks: nn.ModuleList, members: Sequence[int]) -> Hybrid:
        """A model that shares these priors, and uses some of these networks."""
        model = type(self)(self.inventory, self.front_end, **{**self.options, "networks": 0})
        model.networks, model.options, model.members = networks, self.options, members
        model.centre, model.deviation = self.centre, self.deviation
        model.log_priors = self.log_priors
        return model

    def alone(self, member: int) -> Hybrid:
        return self.of(self.networks, [member])

    def _hidden(self, features: Tensor, lengths: Tensor) -> dict[int, Tensor]:
        inputs = self.standardise(features)
        return {m: self.network(m).last_hidden(inputs, lengths) for m in self.members}

    def network(self, member: int) -> FrameNetwork:
        return cast(FrameNetwork, self.networks[member])

    def given_history(self, logits: Tensor, targets: Tensor) -> Tensor:
        """What training normalises: a hybrid's logits do not depend on the earlier ``targets``."""
        return logits

    def log_posteriors(self, features: Tensor, lengths: Tensor) -> Tensor:
        inputs = self.standardise(features)
        logits = torch.stack([self.networks[m](inputs, lengths) for m in self.members]).mean(0)
        return logits.log_softmax(2)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self.log_posteriors(features, lengths) - self.log_priors

    def information(self) -> dict[str, Information]:
        """``output`` holds each pdf's weights and then its bias, for each frame of a step.

        The information is taken to be the power of their inputs, which the last norm sets.
        """
        norms = [self.network(member).norms[-1] for member in range(len(self.networks))]
        power = torch.stack([torch.stack([*norm.parameters()]).square().sum(0) for norm in norms])
        power = pad(power.detach(), (0, 1), value=1.0).repeat(1, self.network(0).stride)
        return {"output": Information(power[:, None].expand(-1, self.inventory.num_pdfs, -1))}

    def moved(
        self, changes: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        """The softmax's normaliser is held: it is the same for all the hypotheses of a frame."""
        return self(features, lengths)[..., pdfs] + self.tangents(changes, pdfs, features, lengths)

    def tangents(
        self, direction: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        changes = direction["output"].unflatten(2, (self.network(0).stride, -1))
        changes = changes.transpose(1, 2).flatten(1, 2)
        terms = [
            linear(hidden, changes[member, :, :-1], changes[member, :, -1])
            for member, hidden in self._hidden(features, lengths).items()
        ]
        return self.network(0).by_frame(torch.stack(terms).mean(0), features.shape[1])

    def layer_sizes(self) -> dict[str, int]:
        hidden = len(self.networks) * self.network(0).width
        return {"posteriors": self.inventory.num_pdfs, "hidden": hidden}

    def layer(self, name: str, features: Tensor, lengths: Tensor) -> Tensor:
        if name == "posteriors":
            return self.log_posteriors(features, lengths).exp()
        hidden = self._hidden(features, lengths)
        unused = torch.zeros_like(hidden[self.members[0]])
        joined = torch.cat([hidden.get(m, unused) for m in range(len(self.networks))], 2)
        frames = (joined / len(hidden)).repeat_interleave(self.network(0).stride, 1)
        return frames[:, : features.shape[1]]
