"""A small network that scores a whole segment: its hidden frames, its word and its timing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import embedding, gelu, layer_norm, pad
from torch.utils.checkpoint import checkpoint

from asrstruct.acoustic.model import AcousticModel, by_utterance_model
from asrstruct.errors import InputError
from asrstruct.kernels.transfers import resident
from asrstruct.scorespace.base import Basis, Feature, Prior
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.features.duration_in_context import timing
from asrstruct.scorespace.sketch import fixed_normal

_LAYER = "hidden"
_NUMBERS = 8  # that describe a segment, beside its frames and its word
_AT_ONCE = 1 << 15  # segments, where all are scored
_normal = lru_cache(maxsize=16)(fixed_normal)


def _source(basis: Basis) -> tuple[str, int]:
    """The first model with a hidden layer, or else the base; and the size of its frames."""
    for name, model in basis.models.items():
        if size := model.layer_sizes().get(_LAYER):
            return name, size
    return basis.base, basis.models[basis.base].front_end.dim


def _frames(name: str, evidence: Evidence) -> Tensor:
    """(batch, frames, size), of about unit size."""

    def of_model(model: AcousticModel, features: Tensor, lengths: Tensor) -> Tensor:
        if _LAYER not in model.layer_sizes():
            return model.standardise(features)
        hidden = model.layer(_LAYER, features, lengths)
        return layer_norm(hidden, hidden.shape[2:])

    def compute() -> Tensor:
        models = evidence.held_out_models.get(name, [evidence.models[name]])
        frames = by_utterance_model(
            of_model, models, evidence.features[name], evidence.space.lengths
        )
        return evidence.compact(frames)

    return evidence.remember(name, "normalised frames", compute)


def part_means(frames: Tensor, utterance: Tensor, start: Tensor, durations: Tensor) -> Tensor:
    """(spans, parts, size): the mean of ``frames[:, :, part]`` (batch, frames, parts, size) over
    that equal part of each span. A frame that a part covers in part counts by that share."""
    _, last, parts, size = frames.shape
    prefixes = pad(frames.cumsum(1), (0, 0, 0, 0, 1, 1)).view(-1, size)
    numbers = torch.arange(parts, device=frames.device)

    def up_to(edges: Tensor) -> Tensor:
        reach = durations[:, None] * edges
        times = (utterance * (last + 2) + start)[:, None] + reach // parts
        low, high = (embedding((times + step) * parts + numbers, prefixes) for step in (0, 1))
        return low.lerp(high, (reach % parts).to(frames)[..., None] / parts)

    return (up_to(numbers + 1) - up_to(numbers)) * (parts / durations.to(frames))[:, None, None]


def _spelled(table: Tensor, own: Tensor, units: Tensor, basis: Basis) -> Tensor:
    """(units, parts, size). Each part of a word is the mean of the phones that lie in it, whose
    embeddings are ``table``, plus the word's ``own`` if it is frequent. Without ties, ``table``
    has the words themselves."""
    if basis.ties is None:
        return table[units, None] + own[units]
    members, shares = (x[units] for x in resident(basis.ties[1:], units.device))
    frequent, parts = len(basis.ties.frequent), own.shape[1]
    counts = (shares[:, 1:] > 0).sum(1).clamp(min=1).to(table)[:, None, None]
    phones = torch.arange(members.shape[1] - 1, device=units.device)
    edges = torch.arange(parts + 1, device=units.device)[:, None] * counts / parts
    overlaps = (edges - phones).clamp(0, 1).diff(dim=1) * parts / counts
    spelled = overlaps @ embedding((members[:, 1:] - frequent).clamp(min=0), table)
    rows = members[:, 0].clamp(max=len(own) - 1)  # silence has none, and is never scored
    return spelled + own.index_select(0, rows) * shares[:, :1, None].to(table)


def _numbers(basis: Basis, evidence: Evidence) -> Tensor:
    """(*segments, ``_NUMBERS``): a one, the timing, and how well the base HMM fits."""
    own, durations = timing(basis, evidence), evidence.space.segments.extent + 1
    misfit = -basis.rules[basis.base].scale * evidence.likelihoods(basis.base)
    misfit = misfit.clamp(0, 1e4)
    rate = basis.models[basis.base].front_end.frame_rate
    fits = (misfit.log1p() - 1, (misfit * (0.1 * rate) / durations).log1p())
    numbers = (torch.ones_like(misfit), *own, own.stretch.abs() - 1, *fits)
    return torch.stack(torch.broadcast_tensors(*numbers), -1)


@dataclass(frozen=True)
class SegmentNetwork(Feature):
    """One hidden layer on the means of a segment's ``parts``, the embeddings of the same parts of
    its word, the products of the two, and ``_numbers``. Silence scores zero.

    The output weights start at zero, and the others are offsets from fixed random values. Frames
    are projected first, so a part costs a difference of prefix sums, whatever its length. The keys
    are explained in ``conf/scorespace/segment_network.yaml``.
    """

    is_linear: ClassVar[bool] = False
    spread: float
    inner_spread: float = 0.1
    parts: int = 3
    projection: int = 16
    width: int = 64

    def __post_init__(self) -> None:
        for name in ("parts", "projection", "width"):
            if (value := getattr(self, name)) < 1:
                raise InputError(f"scorespace.segment_network.{name} must be positive, not {value}")

    def _layers(self, basis: Basis) -> dict[str, tuple[tuple[int, ...], float]]:
        """The shape of each inner block, and the deviation of its starting values."""
        size, pooled, ties = _source(basis)[1], self.parts * self.projection, basis.ties
        symbols = basis.num_units if ties is None else ties.size + 1 - len(ties.frequent)
        return {
            "frames": ((size, pooled), size**-0.5),
            "symbols": ((symbols, self.projection), 1.0),
            "on_parts": ((3, pooled, self.width), (8 * pooled) ** -0.5),
            "on_numbers": ((_NUMBERS, self.width), _NUMBERS**-0.5),
        }

    def priors(self, basis: Basis) -> dict[str, Prior]:
        inner = self._layers(basis).items()
        own = basis.num_units if basis.ties is None else max(len(basis.ties.frequent), 1)
        return {name: Prior(shape, self.inner_spread * scale) for name, (shape, scale) in inner} | {
            "own": Prior((own, self.parts, self.projection), self.inner_spread),
            "output": Prior((self.width,), self.spread * self.width**-0.5),
        }

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        output, source = weights["output"], _source(basis)[0]
        heard_by = evidence.at_rate_of(source)
        segments = heard_by.space.segments
        inner = {
            name: weights[name] + scale * _normal(name, shape).to(output)
            for name, (shape, scale) in self._layers(basis).items()
        }
        frames = _frames(source, heard_by).to(output) @ inner["frames"]
        frames = frames.unflatten(2, (self.parts, self.projection))
        (units, columns), numbers = evidence.used_units, _numbers(basis, evidence)
        said = _spelled(inner["symbols"], weights["own"], units, basis).flatten(1)
        on_heard, on_said, on_both = inner["on_parts"]
        from_said, is_spoken = said @ on_said, segments.unit != basis.num_units - 1

        def outputs(numbers: Tensor, heard: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
            hidden = (
                numbers @ inner["on_numbers"]
                + embedding(rows, heard @ on_heard)
                + embedding(columns, from_said)
                + (embedding(rows, heard) * embedding(columns, said)) @ on_both
            )
            return gelu(hidden) @ output

        if segments.start.ndim == 1:
            spoken = is_spoken.nonzero()[:, 0]
            utterance, start, extent = spans = torch.stack(segments[:3])[:, spoken]
            opens = spans.diff(dim=1, prepend=spans[:, :1] - 1).any(0)
            heard = part_means(frames, utterance[opens], start[opens], extent[opens] + 1).flatten(1)
            found = outputs(numbers[spoken], heard, opens.cumsum(0) - 1, columns[spoken])
            return output.new_zeros(len(is_spoken)).index_copy(0, spoken, found)

        # The hidden layer of all segments would be large, so the backward pass computes it again.
        utterance, start, extent = (x.flatten() for x in torch.broadcast_tensors(*segments[:3]))
        durations = torch.minimum(extent + 1, frames.shape[1] - start)
        heard = part_means(frames, utterance, start, durations).flatten(1)
        step, found = max(_AT_ONCE // len(units), 1), output.new_zeros(len(heard), len(units))
        rows = torch.arange(step, device=units.device)[:, None]
        again = len(heard) > step and torch.is_grad_enabled()
        run = partial(checkpoint, outputs, use_reentrant=False) if again else outputs
        pieces = zip(numbers.flatten(0, 2).split(step), heard.split(step), strict=True)
        for index, piece in enumerate(pieces):
            found[index * step : (index + 1) * step] = run(*piece, rows[: len(piece[0])], columns)
        return found.view(numbers.shape[:-1]) * is_spoken
