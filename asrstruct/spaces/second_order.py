"""All segmentations into phones under a lexicon and a bigram, with a term on changes of rate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu.second_order import best_segments
from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.segmental.best_path import Path
from asrstruct.spaces.dense import DenseSpace
from asrstruct.spaces.phone_graph import PhoneGraph, PhoneLexicon
from asrstruct.spaces.segment_lattice import BOUNDARY, Pairs

_NO_SUMS = "the second-order search finds best paths, and does not sum over paths"


@dataclass(frozen=True, kw_only=True)
class SecondOrderSpace(DenseSpace):
    """The units are phones, while ``lm``, ``pairs`` and ``transcripts`` are of words.

    A segment's rate is its duration over its unit's ``mean_durations``. A path adds ``rate_weight``
    times the squared change of rate between segments that touch (Keshet 2007, eq. 13). Pauses lie
    between words. The search is exact, and runs on the CPU.
    """

    lexicon: PhoneLexicon
    loop: PhoneGraph
    mean_durations: NDArray
    rate_weight: Tensor
    pair_scores: Tensor

    @classmethod
    def of(
        cls,
        dense: DenseSpace,
        lm: Tensor,
        lexicon: PhoneLexicon,
        loop: PhoneGraph,
        mean_durations: Sequence[float],
    ) -> SecondOrderSpace:
        """Over the segments of ``dense``. ``lm`` is a bigram matrix, or one an utterance."""
        fields: dict[str, Any] = vars(dense) | {"lm": lm.expand(len(dense.lengths), -1, -1)}
        return cls(
            **fields,
            lexicon=lexicon,
            loop=loop,
            mean_durations=np.array(mean_durations),
            rate_weight=lm.new_zeros(()),
            pair_scores=lm.new_zeros(lm.shape[-2:]),
        )

    @property
    def pairs(self) -> Pairs:
        """Every step from a word to a word, which all the utterances share."""
        words = moved(torch.tensor([*range(len(self.lexicon)), BOUNDARY]), self.lm.device)
        previous, word = torch.cartesian_prod(words, words).T
        return Pairs(torch.zeros_like(word), previous, word)

    def for_rescoring(self) -> SecondOrderSpace:
        return self.to(CPU)

    def plus_pairs(self, values: Tensor) -> SecondOrderSpace:
        return replace(self, pair_scores=self.pair_scores + values.view_as(self.pair_scores))

    def penalised(self, scores: Tensor, lm_weight: float, penalty: float) -> SecondOrderSpace:
        space = self.weighted(scores, scores.new_full((), lm_weight))
        return space.plus_pairs((self.pairs.word != BOUNDARY).to(scores.dtype) * -penalty)

    def tempered(self, temperature: float) -> SecondOrderSpace:
        rest = {name: getattr(self, name) / temperature for name in ("rate_weight", "pair_scores")}
        return replace(super().tempered(temperature), **rest)

    def _pair_weights(self, utterance: int) -> Tensor:
        return self.lm_weight * self.lm[utterance] + self.pair_scores

    def _rates(self) -> NDArray:
        return np.arange(1, self.scores.shape[2] + 1) / self.mean_durations[:, None]

    @cached_property
    def _best(self) -> list[tuple[PhoneGraph, NDArray] | None]:
        """Each utterance's graph, and its best (node, start, extent) columns."""
        if not self.lengths.is_cpu:
            with torch.no_grad():
                return self.to(CPU)._best
        found: list[tuple[PhoneGraph, NDArray] | None] = []
        for row, frames in enumerate(self.lengths.tolist()):
            graph = self.loop
            if self.restricted and self.transcripts is not None:
                graph = PhoneGraph.of(self.lexicon, self.transcripts[row])
            size = 4 * frames * len(graph.units) * self.scores.shape[2]
            require_memory(size, "cpu", "the second-order search", "use shorter utterances")
            scores, pairs = (
                x.detach().double().contiguous().numpy()
                for x in (self.scores[row, :frames], self._pair_weights(row))
            )
            steps = pairs[graph.words[graph.sources], graph.words[graph.targets]]
            exists, path = best_segments(
                scores,
                scores[:, 0, -1].copy(),
                self._rates(),
                self.rate_weight.item(),
                graph.units,
                graph.is_last,
                np.searchsorted(graph.sources, np.arange(len(graph.words) + 1)),
                graph.targets,
                np.where(graph.is_first[graph.targets], steps, 0.0),
                np.where(graph.is_final, pairs[graph.words, -1], -np.inf),
            )
            found.append((graph, path[::-1].T.copy()) if exists else None)
        return found

    def _weight(self, row: int, graph: PhoneGraph, path: NDArray) -> Tensor:
        nodes, starts, extents = path
        units, is_pause = graph.units[nodes], np.ones(int(self.lengths[row]), bool)
        for start, extent in zip(starts, extents, strict=True):
            is_pause[start : start + extent + 1] = False
        pauses, words = np.flatnonzero(is_pause), graph.words[nodes[graph.is_first[nodes]]]
        silences = [pauses, 0 * pauses, 0 * pauses - 1]
        segments = np.concatenate([[starts, extents, units], silences], 1)
        sentence = np.concatenate([[-1], words, [-1]])
        touch = starts[:-1] + extents[:-1] + 1 == starts[1:]
        changes = np.square(np.diff(self._rates()[units, extents]))[touch].sum()
        parts = self.scores[(row, *segments)], self._pair_weights(row)[sentence[:-1], sentence[1:]]
        return torch.cat(parts).double().sum() + self.rate_weight.double() * changes

    def total(self, maximum: bool = False) -> Tensor:
        if not maximum:
            raise ValueError(_NO_SUMS)
        none = self.lm.new_full((), -torch.inf, dtype=torch.float64)
        weights = [self._weight(n, *best) if best else none for n, best in enumerate(self._best)]
        return torch.stack(weights)

    def expectation(self, values: Tensor) -> Tensor:
        raise ValueError(_NO_SUMS)

    def best_path(self) -> list[Path | None]:
        return [
            best and [(int(best[0].units[n]), s, s + e + 1) for n, s, e in best[1].T.tolist()]
            for best in self._best
        ]

    def best_words(self) -> list[Path | None]:
        def words(graph: PhoneGraph, path: NDArray) -> Path:
            nodes, starts, extents = path
            first, last = graph.is_first[nodes], graph.is_last[nodes]
            columns = (graph.words[nodes[first]], starts[first], (starts + extents + 1)[last])
            return [*zip(*(column.tolist() for column in columns), strict=True)]

        return [best and words(*best) for best in self._best]
