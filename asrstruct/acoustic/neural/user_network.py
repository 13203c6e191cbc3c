"""A user's own module as the body of a network. Its class is imported only once it is trusted."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from asrstruct.acoustic.neural.networks import FrameNetwork, with_edges
from asrstruct.errors import InputError
from asrstruct.io.registry import import_trusted

_CLASS_NAME = re.compile(r"\w+(\.\w+)+")
_TRIAL_FRAMES = 51


def network_class(name: str) -> type[nn.Module]:
    if not _CLASS_NAME.fullmatch(name):
        raise InputError(
            f"network must be tdnn, feed_forward, moments or package.Class, not {name!r}"
        )
    found = import_trusted(name, "network")
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise InputError(f"network {name} is not a subclass of torch.nn.Module")
    return found


@contextmanager
def _differentiable(module: nn.Module) -> Iterator[None]:
    """cuDNN's recurrent layers have a backward pass only in training mode.

    Without their dropout, that mode gives the values of the other.
    """
    layers = (x for x in module.modules() if isinstance(x, nn.RNNBase) and torch.is_grad_enabled())
    before = [(layer, layer.training, layer.dropout) for layer in layers]
    for layer, _, _ in before:
        layer.training, layer.dropout = True, 0.0
    try:
        yield
    finally:
        for layer, training, dropout in before:
            layer.training, layer.dropout = training, dropout


class OwnNetwork(FrameNetwork):
    """``module(features, lengths)`` gives (batch, frames, ``size``), for any size.

    Outside training it gets one utterance at a time, so padding cannot change any emission.
    """

    def __init__(self, name: str, dim: int, options: Mapping[str, Any]) -> None:
        super().__init__()
        kind, shape = network_class(name), (2, _TRIAL_FRAMES, dim)
        try:
            self.module = kind(dim, **options)
            with torch.no_grad():
                found = self.module.eval()(torch.zeros(shape), torch.full(shape[:1], shape[1]))
        except Exception as error:
            raise InputError(
                f"network {name} must be built by (dim, **network_options) and called with "
                f"(features, lengths), but that raised {error!r}"
            ) from error
        if not isinstance(found, Tensor) or found.shape[:-1] != shape[:-1]:
            given = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise InputError(
                f"network {name} must give a tensor (batch, frames, size), but for features "
                f"{shape} it gave {given}"
            )
        self.size, self.norms = found.shape[2], nn.ModuleList()
        self.module.train()

    def body(self, features: Tensor, lengths: Tensor) -> Tensor:
        features, lengths = with_edges(features, lengths, 0, 0), lengths.clamp(min=1)
        if self.training:
            return self.module(features, lengths)
        with _differentiable(self.module):
            rows = [
                pad(self.module(row[:, :frames], length), (0, 0, 0, features.shape[1] - frames))
                for row, length, frames in zip(
                    features.split(1), lengths.split(1), lengths.tolist(), strict=True
                )
            ]
        return torch.cat(rows)
