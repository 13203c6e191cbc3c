"""The semi-Markov conditional random field."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.eager import eager
from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.plain.chain import semiring_total, totals
from asrstruct.kernels.structures import Chain, Tables
from asrstruct.segmental.arguments import checked_floats, checked_lengths
from asrstruct.segmental.best_path import Path, best_paths, path_weights
from asrstruct.segmental.crf_arguments import (
    checked_broadcast,
    checked_costs,
    checked_generator,
    checked_paths,
    checked_transitions,
)
from asrstruct.segmental.nbest import nbest_paths
from asrstruct.segmental.sampling import sample_paths
from asrstruct.semiring.base import Semiring, checked_count, checked_semiring

# A kernel keeps up to this much for each (utterance, time, unit).
_TABLE_BYTES = 128
# A listed segment is a tuple, three integers and a place in a list.
_SEGMENT_BYTES = 160


class SegmentCRF:
    """A distribution over the ways to cut each utterance into labelled segments.

    A segmentation's weight is the sum of its segments' scores and of the transitions between
    successive units. Any unit may come first or last. A path is a list of (unit, start, end), with
    the end exclusive.

    Args:
        scores: (batch, frames, durations, units); ``[b, t, d, v]`` is for frames ``t .. t + d``.
            Entries may be -inf. Those that run past ``lengths`` are ignored.
        transitions: (units, units) or (batch, units, units); ``[u, v]`` is for ``u``, then ``v``.
            By default zero.
        lengths: (batch,) frame counts, in any order; by default all frames.

    Each quantity is computed whenever it is asked for, in O(batch * frames * units * (durations +
    units)), with no loss of range. Results are float64 if ``scores`` is, and else float32.
    Every tensor that is returned can be differentiated any number of times.
    """

    @eager
    def __init__(
        self,
        scores: Tensor,
        transitions: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
    ) -> None:
        scores = checked_floats("scores", scores, ("batch", "frames", "durations", "units"))
        batch, frames, durations, units = scores.shape
        if not durations or not units:
            raise ValueError(f"scores needs a duration and a unit, not {tuple(scores.shape)}")
        require_memory(
            batch * units**2 * (8 + 3 * scores.element_size()),
            scores.device,
            f"the transitions of scores {tuple(scores.shape)}",
            "use a smaller batch or fewer units",
        )
        if transitions is None:
            transitions = scores.new_zeros(units, units)
        self._chain = Chain(
            scores,
            scores.new_full((), -torch.inf).expand(batch, frames),
            pad(checked_transitions(transitions, scores), (0, 1, 0, 1)).expand(batch, -1, -1),
            checked_lengths(lengths, scores),
        )

    @property
    @eager
    def log_partition(self) -> Tensor:
        """(batch,) log-sums over all segmentations; -inf, with no gradient, where there is none."""
        return self._result(self._kernel("log_partition").log_partition(self._chain))

    @property
    @eager
    def marginals(self) -> Tensor:
        """Each segment's posterior probability, shaped like ``scores``."""
        return self._kernel("marginals", 1).marginals(self._chain)[0]

    @property
    @eager
    def entropy(self) -> Tensor:
        """(batch,) entropies of the segmentations, in nats; zero where there is none."""
        return self._result(self._kernel("entropy").entropy(self._chain))

    @eager
    def expectation(
        self, segment_costs: Tensor | None = None, transition_costs: Tensor | None = None
    ) -> Tensor:
        """(batch,) means of the sum of the costs along a path; zero where there is none.

        Args:
            segment_costs: broadcasts to the shape of ``scores``.
            transition_costs: broadcasts to (batch, units, units).

        The costs of padding, and of whatever no path can use, are ignored.
        """
        if segment_costs is None and transition_costs is None:
            raise TypeError("expectation needs segment_costs, transition_costs or both")
        scores, gaps, _, _ = self._chain
        batch, _, _, units = scores.shape
        on_segments = checked_costs("segment_costs", segment_costs, scores.shape, scores)
        on_pairs = checked_costs(
            "transition_costs", transition_costs, (batch, units, units), scores
        )
        kernel = self._kernel("expectation", on_segments.requires_grad + _copies(on_segments))
        costs = (on_segments, torch.zeros_like(gaps), pad(on_pairs, (0, 1, 0, 1)))
        return self._result(kernel.expectation(self._chain, costs))

    @eager
    def log_prob(self, paths: Sequence[Sequence[Sequence[int]]]) -> Tensor:
        """(batch,) log-probabilities of one path for each utterance.

        A path covers its utterance's frames in order, or is empty. One that the scores rule out,
        or that has a segment longer than they reach, gives -inf and no gradient.
        """
        weights = path_weights(self._chain, checked_paths(paths, self._chain))
        total = self._kernel("log_prob", 1).log_partition(self._chain)
        return self._result((weights - total).masked_fill(weights == -torch.inf, -torch.inf))

    @eager
    def total(self, semiring: Semiring, factors: Tensor | None = None) -> Tensor:
        """(batch, *semiring.shape) sums over paths of the products along them, in time order.

        Args:
            semiring: lifts the scores and transitions, in the dtype of the scores.
            factors: elements that broadcast to (batch, frames, durations, units, *semiring.shape).
                Each multiplies its segment's lifted score from the right.

        This is a loop over frames in plain torch, whatever the semiring.
        """
        scores, shape = self._chain.scores, checked_semiring("semiring", semiring).shape
        if factors is not None:
            factors = checked_broadcast("factors", factors, (*scores.shape, *shape), scores)
        return semiring_total(self._chain, semiring, factors)

    @eager
    def best_path(self) -> list[Path]:
        """Each utterance's best path; empty if it has none."""
        return [path or [] for path in best_paths(self._chain, self._tables("best_path", True))]

    @eager
    def nbest(self, n: int) -> tuple[list[list[Path]], Tensor]:
        """Each utterance's ``n`` best paths, best first, and their weights (batch, n).

        Where there are fewer, the list is shorter and the weights end in -inf. After one sweep,
        the time is about proportional to the number of segments returned.
        """
        n = self._checked_number(n)
        found = nbest_paths(self._chain, self._tables("nbest", True), n)
        padded = [path for paths in found for path in (*paths, *[None] * (n - len(paths)))]
        return found, self._result(path_weights(self._chain, padded, n).view(-1, n))

    @eager
    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> list[list[Path]]:
        """For each utterance, ``n`` independent draws of a path; all empty if it has none."""
        n, generator = self._checked_number(n), checked_generator(generator)
        return sample_paths(self._chain, self._tables("sample", False), n, generator)

    def _result(self, values: Tensor) -> Tensor:
        return values.to(self._chain.scores.dtype)

    def _kernel(self, what: str, outputs: int = 0) -> Any:
        """The kernel, if there is room for its tables and for ``outputs`` tensors like scores."""
        scores = self._chain.scores
        batch, frames, _, units = scores.shape
        outputs += _copies(scores) + (torch.is_grad_enabled() and scores.requires_grad)
        require_memory(
            outputs * scores.numel() * scores.element_size()
            + batch * (frames + 1) * (units + 16) * _TABLE_BYTES,
            scores.device,
            f"{what} of scores {tuple(scores.shape)}",
            "use a smaller batch or max_duration",
        )
        return body("chain", scores)

    @torch.no_grad()
    def _tables(self, what: str, maximum: bool) -> Tables:
        tables = self._kernel(what).forward_tables(self._chain, maximum)
        undefined = (~(totals(self._chain, tables) < torch.inf)).nonzero()[:, 0].tolist()
        if undefined:
            raise ValueError(
                f"{what} needs scores and transitions that are finite or -inf, "
                f"but utterances {undefined} have NaN or +inf"
            )
        return tables

    def _checked_number(self, n: int) -> int:
        """``n``, if there is room for that many of the shortest paths, and for their work."""
        n = checked_count("n", n)
        batch, frames, durations, units = self._chain.scores.shape
        listed = _SEGMENT_BYTES * (batch + int(self._chain.lengths.sum()) // durations)
        work = 16 * batch * (frames + durations + units)
        require_memory(n * (listed + work), "cpu", f"listing {n} paths", "use a smaller n")
        return n


def _copies(tensor: Tensor) -> int:
    return 0 if tensor.is_contiguous() else 1
