"""Networks that give each frame's logits over the pdfs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, linear

_FADING = 0.75


def _splice(values: Tensor, taps: int, stride: int = 1) -> Tensor:
    """Join each run of ``taps`` frames of (batch, frames, dim) into one vector."""
    return values.unfold(1, taps, stride).transpose(2, 3).flatten(2)


def with_edges(features: Tensor, lengths: Tensor, before: int, after: int) -> Tensor:
    """(batch, before + frames + after, dim), in which edge frames stand in beyond the ends."""
    _, frames, dim = features.shape
    times = torch.arange(-before, frames + after, device=features.device)
    times = torch.minimum(times, lengths[:, None] - 1).clamp(min=0)
    return features.gather(1, times[..., None].expand(-1, -1, dim))


class StepDropout(nn.Module):
    """Dropout on (batch, steps, width), whose mask follows from the seed of the training step.

    The utterances share it, so it is the same however their batch is padded or split among ranks.
    """

    def __init__(self, share: float) -> None:
        super().__init__()
        self.share = share

    def forward(self, values: Tensor) -> Tensor:
        if not (self.training and self.share):
            return values
        stream = torch.Generator(values.device).manual_seed(torch.initial_seed() + 1)
        draws = torch.rand(values.shape[1:], generator=stream, device=values.device)
        return values * ((draws >= self.share) / (1 - self.share)).to(values.dtype)


class FrameNetwork(nn.Module, ABC):
    """A body, a layer norm, dropout, and an output layer that predicts ``stride`` frames a step.

    A ``bottleneck`` is a linear layer of that many values for each frame, before the output layer.
    """

    stride: ClassVar[int] = 1
    norms: nn.ModuleList

    def add_output(self, width: int, pdfs: int, dropout: float, bottleneck: int | None) -> None:
        self.width, self.dropout = width, StepDropout(dropout)
        self.norms.append(nn.LayerNorm(width))
        self.narrow = nn.Linear(width, self.stride * bottleneck) if bottleneck else None
        self.last = nn.Linear(bottleneck or width, pdfs if bottleneck else self.stride * pdfs)

    @abstractmethod
    def body(self, features: Tensor, lengths: Tensor) -> Tensor:
        """(batch, steps, width), from standardised features (batch, frames, dim)."""

    def last_hidden(self, features: Tensor, lengths: Tensor) -> Tensor:
        """(batch, steps, width): what the output layer reads."""
        return self.dropout(self.norms[-1](self.body(features, lengths)))

    def by_frame(self, values: Tensor, frames: int) -> Tensor:
        """(batch, steps, stride * size) as (batch, frames, size)."""
        return values.unflatten(2, (self.stride, -1)).flatten(1, 2)[:, :frames]

    def bottleneck(self, features: Tensor, lengths: Tensor) -> Tensor:
        """(batch, frames, size)."""
        assert self.narrow is not None
        return self.by_frame(self.narrow(self.last_hidden(features, lengths)), features.shape[1])

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        if self.narrow is not None:
            return self.last(self.bottleneck(features, lengths))
        return self.by_frame(self.last(self.last_hidden(features, lengths)), features.shape[1])


class TimeDelay(FrameNetwork):
    """A residual time-delay network at half the frame rate.

    Layer n, from 1, joins steps that are n apart, up to ``dilation``.
    """

    stride = 2

    def __init__(self, dim: int, width: int, layers: int, dilation: int) -> None:
        super().__init__()
        self.gaps = [min(n + 1, dilation) for n in range(layers)]
        self.first = nn.Linear(6 * dim, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(layers))
        self.hidden = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(layers))

    def body(self, features: Tensor, lengths: Tensor) -> Tensor:
        reach = 2 * sum(self.gaps) + 2
        extended = with_edges(features, lengths, reach, reach + features.shape[1] % 2)
        values = self.first(_splice(extended, 6, 2)).relu()
        for norm, layer, gap in zip(self.norms, self.hidden, self.gaps, strict=False):
            inputs = norm(values)
            taps = [inputs[:, : -2 * gap], inputs[:, gap:-gap], inputs[:, 2 * gap :]]
            values = values[:, gap:-gap] + layer(torch.cat(taps, 2)).relu()
        return values


class Factorised(FrameNetwork):
    """A factorised time-delay network (Povey et al., 2018), which sees a frame further each way
    for each layer.

    A layer takes two neighbouring frames down to ``rank`` values, and two of those up again. Its
    result is added to its input, which fades.
    """

    def __init__(self, dim: int, width: int, layers: int, rank: int) -> None:
        super().__init__()
        self.first, self.norms = nn.Linear(dim, width), nn.ModuleList()
        size = (8 * width * rank) ** -0.25
        self.down = nn.ParameterList(size * torch.randn(2, rank, width) for _ in range(layers))
        self.up = nn.ParameterList(size * torch.randn(2, rank, width) for _ in range(layers))
        self.biases = nn.Parameter(torch.zeros(layers, width))

    def within(self, frames: Tensor, gains: Tensor | None = None) -> Tensor:
        """The body on (frames, batch, dim), less the frames at each end that lack their context.

        ``gains`` (layers, batch, width) is dropout that holds for all of an utterance's frames.
        """
        width = self.biases.shape[1:]
        values = layer_norm(self.first(frames).relu(), width)
        for layer, (down, up, bias) in enumerate(zip(self.down, self.up, self.biases, strict=True)):
            # In place of fading all the values, each layer's part grows by as much.
            earlier, later = linear(values, _FADING**layer * down.flatten(0, 1)).chunk(2, 2)
            narrow = earlier[:-1] + later[1:]
            wide = linear(torch.cat([narrow[:-1], narrow[1:]], 2), up.flatten(0, 1).T, bias)
            gain = (values.new_ones(()) if gains is None else gains[layer]) / _FADING ** (layer + 1)
            values = torch.addcmul(values[1:-1], layer_norm(wide.relu(), width), gain)
        return values

    def body(self, features: Tensor, lengths: Tensor) -> Tensor:
        extended = with_edges(features, lengths, len(self.down), len(self.down))
        return self.within(extended.transpose(0, 1)).transpose(0, 1)


class FeedForward(FrameNetwork):
    """Fully connected layers on each frame and the ``context`` frames on either side of it."""

    def __init__(self, dim: int, width: int, layers: int, context: int) -> None:
        super().__init__()
        self.context = context
        self.first = nn.Linear((2 * context + 1) * dim, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(layers - 1))
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in range(layers - 1))

    def body(self, features: Tensor, lengths: Tensor) -> Tensor:
        extended = with_edges(features, lengths, self.context, self.context)
        values = self.first(_splice(extended, 2 * self.context + 1)).relu()
        for norm, layer in zip(self.norms, self.hidden, strict=False):
            values = layer(norm(values)).relu()
        return values


class Moments(FrameNetwork):
    """No hidden layer: the frame and its ``context`` on either side, and the frame's squares."""

    def __init__(self, dim: int, context: int) -> None:
        super().__init__()
        self.context, self.size, self.norms = context, (2 * context + 2) * dim, nn.ModuleList()

    def body(self, features: Tensor, lengths: Tensor) -> Tensor:
        extended = with_edges(features, lengths, self.context, self.context)
        squares = (features.square() - 1) / 2
        return torch.cat([_splice(extended, 2 * self.context + 1), squares], 2)
