"""What a criterion or a decoder may ask of a set of hypotheses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.structures import Segments, Topology
from asrstruct.kernels.transfers import moved
from asrstruct.segmental.best_path import Path
from asrstruct.spaces.approximate_costs import APPROXIMATIONS

_Paths = TypeVar("_Paths", bound="WeightedPaths")
_Space = TypeVar("_Space", bound="HypothesisSpace")


class WeightedPaths(ABC):
    """What a criterion sees: a batch's paths, each made of parts. Subclasses are dataclasses.

    A path's weight is the sum of its parts' ``scores``, plus ``lm_weight`` times its
    language-model log-probability.
    """

    scores: Tensor
    lm_weight: Tensor

    def weighted(self: _Paths, scores: Tensor, lm_weight: Tensor) -> _Paths:
        """The same hypotheses under other weights."""
        return replace(self, scores=scores, lm_weight=lm_weight)  # type: ignore[type-var]

    def plus(self: _Paths, values: Tensor) -> _Paths:
        """The same hypotheses, with ``values`` added to the parts' scores."""
        return self.weighted(self.scores + values, self.lm_weight)

    def tempered(self: _Paths, temperature: float) -> _Paths:
        """The same hypotheses, with all weights divided by ``temperature``."""
        return self.weighted(self.scores / temperature, self.lm_weight / temperature)

    @abstractmethod
    def costs(self) -> Tensor:
        """Each part's share of the errors of the paths through it."""

    @abstractmethod
    def reference(self) -> WeightedPaths:
        """The paths that spell the reference transcript, in any segmentation."""

    @abstractmethod
    def total(self, maximum: bool = False) -> Tensor:
        """(batch,) float64 log-sums of the paths' weights, or their maxima; -inf with no path."""

    @abstractmethod
    def expectation(self, values: Tensor) -> Tensor:
        """(batch,) posterior means of the sum of ``values`` over a path's parts."""


@dataclass(frozen=True)
class HypothesisSpace(WeightedPaths):
    """Weighted segmentations of a batch of utterances, whose parts are segments.

    The last of the ``num_units`` units is silence. Its segments are one frame long and chain
    freely, unseen by the grammar. ``scores`` has one entry for each of ``segments``, in whatever
    shape those broadcast to. ``approximation`` names the way that ``costs`` counts errors.
    ``pronunciations`` is for phone errors: word w has ``phones[offsets[w]:offsets[w + 1]]``.
    """

    segments: Segments
    lengths: Tensor
    num_units: int
    scores: Tensor
    lm_weight: Tensor
    approximation: str = field(default="anchor", kw_only=True)
    pronunciations: tuple[NDArray, NDArray] | None = field(default=None, kw_only=True)

    def to(self: _Space, device: torch.device) -> _Space:
        """The same space on another device."""
        if self.lengths.device == device:
            return self
        return replace(self, **moved({f.name: getattr(self, f.name) for f in fields(self)}, device))

    def for_rescoring(self: _Space) -> _Space:
        """The same space, on the device where its best paths under many rules cost the least."""
        return self

    def named(self, vocabulary: Sequence[str]) -> Sequence[str]:
        """The words that ``best_words`` numbers: the model's, and any that this batch adds."""
        return vocabulary

    def costs(self) -> Tensor:
        """Each segment's errors against the reference, as the present weights align it."""
        paths, frames = self.reference().best_path(), int(self.lengths.max())
        return APPROXIMATIONS[self.approximation](self.segments, paths, frames, self.num_units)

    def penalised(self: _Space, scores: Tensor, lm_weight: float, penalty: float) -> _Space:
        """Under these weights, less ``penalty`` for each word. ``scores`` may be overwritten."""
        scores.add_((self.segments.unit != self.num_units - 1) * -penalty)
        return self.weighted(scores, scores.new_full((), lm_weight))

    @abstractmethod
    def reference(self) -> HypothesisSpace: ...

    @abstractmethod
    def best_path(self) -> list[Path | None]:
        """Each utterance's best (unit, start, end) list, without silence; None with no path."""

    def best_words(self) -> list[Path | None]:
        """``best_path`` as words, even where the units are phones."""
        return self.best_path()

    @abstractmethod
    def likelihoods(self, emissions: Tensor, hmms: Topology) -> Tensor:
        """Each segment's log-likelihood under its own unit."""

    @abstractmethod
    def state_sums(
        self, values: Tensor, columns: Tensor, emissions: Tensor, hmms: Topology
    ) -> Tensor:
        """The derivative of ``likelihoods`` as state s's emission moves by ``columns[s]``."""

    @abstractmethod
    def span_likelihoods(self, emissions: Tensor, hmms: Topology) -> tuple[Tensor, Tensor]:
        """Log-likelihoods (..., HMMs) of the spans that segments cover, and their durations."""

    @abstractmethod
    def from_spans(self, values: Tensor, columns: Tensor) -> Tensor:
        """Each segment's entry of ``values``, which has a row for each of those spans.

        ``columns`` is shaped like ``segments.unit``, and names each segment's column.
        """
