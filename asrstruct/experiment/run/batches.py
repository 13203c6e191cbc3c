"""A set's utterances in numbered batches."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from safetensors import safe_open

from asrstruct.data.batching import length_batches
from asrstruct.experiment.run.workspace import FIXED_SEED
from asrstruct.io.sharding import Tensors

_MOST_FILES = 1000  # that a set is stored in


@dataclass(frozen=True)
class Batches:
    """``numbered`` holds each batch's rows of the set, after the number that it is stored under.

    Once they are ``split``, batch number n is part n % ``parts`` of a step of training. A stored
    file holds ``per_file`` numbers in a row.
    """

    numbered: list[tuple[int, list[int]]]
    parts: int = 1
    per_file: int = 1

    @classmethod
    def of(cls, lengths: Sequence[int], pools: Iterable[list[int]], frames: int) -> Batches:
        """Each has rows of one of the ``pools``, and about so many frames."""
        batches = [
            [rows[index] for index in batch]
            for rows in pools
            for batch in length_batches([lengths[row] for row in rows], frames, FIXED_SEED)
        ]
        return cls(list(enumerate(batches)), 1, len(batches) // _MOST_FILES + 1)

    def split(self, parts: int) -> Batches:
        """Each batch dealt out among so many ranks, of which some may get nothing."""
        numbered = [
            (number * parts + part, rows[part::parts])
            for number, rows in self.numbered
            for part in range(min(parts, len(rows)))
        ]
        return Batches(numbered, parts, len(self.numbered) * parts // _MOST_FILES + 1)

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

    def _stored_as(self, batch: int) -> tuple[str, str]:
        """The batch's file, and the prefix of its tensors' names there."""
        file, place = divmod(self.numbered[batch][0], self.per_file)
        return f"{file}.safetensors", f"{place}/" if self.per_file > 1 else ""

    @cached_property
    def files(self) -> dict[str, list[int]]:
        """The positions of the batches that each file holds."""
        files: dict[str, list[int]] = {}
        for batch in range(len(self.numbered)):
            files.setdefault(self._stored_as(batch)[0], []).append(batch)
        return files

    def packed(self, compute: Callable[[int], Tensors], file: int) -> Tensors:
        """The content of one of the ``files``, from ``compute(batch)``."""
        return {
            self._stored_as(batch)[1] + name: tensor.to("cpu", copy=True)
            for batch in [*self.files.values()][file]
            for name, tensor in compute(batch).items()
        }

    def load(self, folder: Path, batch: int) -> Tensors:
        """What was ``packed`` of a batch, on the CPU."""
        name, prefix = self._stored_as(batch)
        with safe_open(folder / name, "pt") as file:
            names = file.keys()
            return {
                n.removeprefix(prefix): file.get_tensor(n) for n in names if n.startswith(prefix)
            }
