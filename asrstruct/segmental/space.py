"""What a criterion or a decoder may ask of a set of hypotheses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TypeVar

from torch import Tensor

from asrstruct.kernels.structures import Segments, Topology
from asrstruct.segmental.best_path import Path
from asrstruct.segmental.costs import anchor_costs

_Space = TypeVar("_Space", bound="HypothesisSpace")


@dataclass(frozen=True)
class HypothesisSpace(ABC):
    """Weighted segmentations of a batch of utterances.

    The last of the ``num_units`` units is silence. Its segments are one frame long and chain
    freely, unseen by the grammar. ``scores`` has one entry for each of ``segments``, in whatever
    shape those broadcast to. A path's weight is the sum of its segments' scores, plus ``lm_weight``
    times its language-model log-probability.
    """

    segments: Segments
    lengths: Tensor
    num_units: int
    scores: Tensor
    lm_weight: Tensor

    def weighted(self: _Space, scores: Tensor, lm_weight: Tensor) -> _Space:
        """The same hypotheses under other weights."""
        return replace(self, scores=scores, lm_weight=lm_weight)

    def plus(self: _Space, values: Tensor) -> _Space:
        """The same hypotheses, with ``values`` added to the segments' scores."""
        return replace(self, scores=self.scores + values)

    def costs(self) -> Tensor:
        """Each segment's word errors against the reference, as the present weights align it."""
        paths = self.reference().best_path()
        return anchor_costs(self.segments, paths, int(self.lengths.max()), self.num_units)

    @abstractmethod
    def reference(self: _Space) -> _Space:
        """The paths that spell the reference transcript, in any segmentation."""

    @abstractmethod
    def total(self, maximum: bool = False) -> Tensor:
        """(batch,) float64 log-sums of the paths' weights, or their maxima; -inf with no path."""

    @abstractmethod
    def expectation(self, values: Tensor) -> Tensor:
        """(batch,) posterior means of the sum of ``values`` over a path's segments."""

    @abstractmethod
    def best_path(self) -> list[Path | None]:
        """Each utterance's best (unit, start, end) list, without silence; None with no path."""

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
        """Log-likelihoods (..., units) of the spans that segments cover, and their durations."""

    @abstractmethod
    def from_spans(self, values: Tensor) -> Tensor:
        """Each segment's entry of ``values``, which is shaped like ``span_likelihoods``."""
