"""Work that is cut into shards. The cuts depend on the data alone, never on who does the work."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from torch import Tensor

from asrstruct.io.atomic import atomic_file

_Item = TypeVar("_Item")
Tensors = dict[str, Tensor]
MakeFiles = Callable[[Sequence[Path], Callable[[int, Path], object]], None]
"""Makes those of one folder's files that are missing, each by ``write(number, path)``."""
SumShards = Callable[[int, Callable[[int], Tensors]], Tensors]
"""The ``summed`` results of ``compute(number)`` for so many shards, on the CPU."""


def in_turn(files: Sequence[Path], write: Callable[[int, Path], object]) -> None:
    """``MakeFiles`` in this process."""
    for number, file in enumerate(files):
        if not file.exists():
            with atomic_file(file) as partial:
                write(number, partial)


def summed(parts: Iterable[Tensors]) -> Tensors:
    """Tensors of one name are added in order. A name need not be in every part."""
    total: Tensors = {}
    for part in parts:
        for name, value in part.items():
            total[name] = total[name] + value.cpu() if name in total else value.cpu()
    return total


def sum_in_turn(count: int, compute: Callable[[int], Tensors]) -> Tensors:
    """``SumShards`` in this process."""
    return summed(map(compute, range(count)))


def cut(
    items: Sequence[_Item], sizes: Sequence[float], least: float, most: int
) -> list[list[_Item]]:
    """At most ``most`` runs of the items, of about equal size, which is ``least`` or more."""
    total = sum(sizes)
    count = int(min(max(total // least, 1), most))
    shards, before = list[list[_Item]]([] for _ in range(count)), 0.0
    for item, size in zip(items, sizes, strict=True):
        shards[min(int(count * (before + size / 2) / (total or 1)), count - 1)].append(item)
        before += size
    return [shard for shard in shards if shard]
