"""A set's utterances in numbered batches."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from asrstruct.data.batching import length_batches
from asrstruct.experiment.run.workspace import FIXED_SEED


@dataclass(frozen=True)
class Batches:
    """``numbered`` holds each batch's rows of the set, after the number that it is stored under.

    Once they are ``split``, batch number n is part n % ``parts`` of a step of training.
    """

    numbered: list[tuple[int, list[int]]]
    parts: int = 1

    @classmethod
    def of(cls, lengths: Sequence[int], pools: Iterable[list[int]], frames: int) -> Batches:
        """Each has rows of one of the ``pools``, and about so many frames."""
        batches = [
            [rows[index] for index in batch]
            for rows in pools
            for batch in length_batches([lengths[row] for row in rows], frames, FIXED_SEED)
        ]
        return cls(list(enumerate(batches)))

    def split(self, parts: int) -> Batches:
        """Each batch dealt out among so many ranks, of which some may get nothing."""
        numbered = [
            (number * parts + part, rows[part::parts])
            for number, rows in self.numbered
            for part in range(min(parts, len(rows)))
        ]
        return Batches(numbered, parts)

    def where(self, keeps_row: Callable[[int], bool]) -> Batches:
        """Those whose first row is kept."""
        return replace(self, numbered=[b for b in self.numbered if keeps_row(b[1][0])])

    @cached_property
    def steps(self) -> list[list[int]]:
        """For each batch as it was before any ``split``, the positions of its parts."""
        steps: dict[int, list[int]] = {}
        for position, (number, _) in enumerate(self.numbered):
            steps.setdefault(number // self.parts, []).append(position)
        return [*steps.values()]
