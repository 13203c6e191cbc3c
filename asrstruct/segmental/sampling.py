"""Exact samples of segmentations, drawn backwards through the forward tables of log-sums."""

from __future__ import annotations

import torch
from torch import Tensor

from asrstruct.kernels.plain.chain_walks import walk_back
from asrstruct.kernels.structures import Chain, Tables
from asrstruct.segmental.best_path import Path, marked_paths


def sample_paths(
    chain: Chain, tables: Tables, n: int, generator: torch.Generator | None
) -> list[list[Path]]:
    """``n`` independent paths for each utterance, all empty if it has none."""
    if generator is not None and generator.device.type != "cpu":
        # The walk runs on the CPU, so the device's generator only gives it a seed.
        seed = torch.randint(1 << 62, (), generator=generator, device=generator.device)
        generator = torch.Generator().manual_seed(int(seed))

    def draw(arcs: Tensor) -> Tensor:
        bounds = arcs.softmax(1).cumsum(1)
        uniform = torch.rand(len(arcs), 1, generator=generator, dtype=bounds.dtype, device="cpu")
        # The point lies in (0, total], so it never falls on an arc with no probability.
        return (bounds < (1 - uniform) * bounds[:, -1:]).sum(1)

    return [marked_paths(marks) for marks in walk_back(chain, tables, n, draw)]
