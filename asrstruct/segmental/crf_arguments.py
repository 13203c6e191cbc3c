"""Checks on the arguments that only ``SegmentCRF`` takes."""

from __future__ import annotations

import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.kernels.structures import Chain
from asrstruct.segmental.best_path import Path


def _check_tensor(name: str, tensor: Tensor, scores: Tensor) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(tensor).__name__}")
    if tensor.device != scores.device:
        raise ValueError(
            f"{name} must be on the device of scores, {scores.device}, not {tensor.device}"
        )


def checked_transitions(transitions: Tensor, scores: Tensor) -> Tensor:
    """``transitions``, in the dtype of ``scores``."""
    batch, _, _, units = scores.shape
    _check_tensor("transitions", transitions, scores)
    if not transitions.is_floating_point():
        raise TypeError(f"transitions must be a floating-point tensor, not {transitions.dtype}")
    if transitions.shape not in ((units, units), (batch, units, units)):
        raise ValueError(
            f"transitions must be ({units}, {units}) or ({batch}, {units}, {units}), "
            f"not {tuple(transitions.shape)}"
        )
    return transitions.to(scores.dtype)


def checked_broadcast(name: str, tensor: Tensor, shape: Sequence[int], scores: Tensor) -> Tensor:
    """``tensor`` as a view of the given shape."""
    _check_tensor(name, tensor, scores)
    sizes = zip(reversed(tensor.shape), reversed(shape), strict=False)
    if tensor.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(f"{name} must broadcast to {tuple(shape)}, not be {tuple(tensor.shape)}")
    return tensor.expand(shape)


def checked_costs(name: str, costs: Tensor | None, shape: Sequence[int], scores: Tensor) -> Tensor:
    """``costs``, by default zero, as a view of the given shape in the dtype of ``scores``."""
    costs = scores.new_zeros(()) if costs is None else costs
    _check_tensor(name, costs, scores)
    if costs.is_complex():
        raise TypeError(f"{name} must be real, not {costs.dtype}")
    return checked_broadcast(name, costs.to(scores.dtype), shape, scores)


def checked_generator(generator: torch.Generator | None) -> torch.Generator | None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator or None, not {generator!r}")
    return generator


def checked_paths(paths: Sequence[Sequence[Sequence[int]]], chain: Chain) -> list[Path | None]:
    """One path for each utterance, with None for those that hold too long a segment."""
    batch, _, durations, units = chain.scores.shape
    try:
        checked = [
            [(operator.index(u), operator.index(s), operator.index(e)) for u, s, e in path]
            for path in paths
        ]
    except (TypeError, ValueError):
        raise TypeError(
            "paths must hold, for each utterance, a list of integer (unit, start, end)"
        ) from None
    if len(checked) != batch:
        raise ValueError(
            f"paths must hold {batch} paths, one for each utterance, not {len(checked)}"
        )
    for index, (path, length) in enumerate(zip(checked, chain.lengths.tolist(), strict=True)):
        time = 0
        for unit, start, end in path:
            if not 0 <= unit < units:
                raise ValueError(f"paths[{index}] must use units 0 to {units - 1}, not {unit}")
            if not time == start < end:
                raise ValueError(
                    f"paths[{index}] must go on from frame {time} for at least one frame, "
                    f"not with {(unit, start, end)}"
                )
            time = end
        if path and time != length:
            raise ValueError(f"paths[{index}] must end at frame {length}, not {time}")
    return [
        path if all(end - start <= durations for _, start, end in path) else None
        for path in checked
    ]
