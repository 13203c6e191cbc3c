"""Checks on what the losses and the decoder are given. Each error is a ``ValueError``.

Shapes and dtypes are checked apart from values, which a compiled graph cannot look at.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from numbers import Integral

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.nn.grammar import Grammar
from asrstruct.segmental.hmm_set import HmmSet

Counts = Tensor | Sequence[int]
Pronunciations = Sequence[Sequence[Sequence[int]]]


def _kind(value: object) -> object:
    return value.dtype if isinstance(value, Tensor) else type(value).__name__


def _is_unit(value: object, hmms: HmmSet) -> bool:
    is_number = isinstance(value, Integral) and not isinstance(value, bool)
    return is_number and value in range(hmms.num_units)


def checked_silence(silence: int | None, hmms: HmmSet) -> int | None:
    if silence is None:
        return None
    if not _is_unit(silence, hmms):
        raise ValueError(f"silence must be a unit from 0 to {hmms.num_units - 1}, not {silence!r}")
    parts = hmms.topology(torch.device("cpu"))
    states = slice(*parts.offsets[silence : silence + 2].tolist())
    if not (parts.initial + parts.final)[states].isfinite().any():
        raise ValueError(
            f"silence is unit {silence}, whose HMM cannot last one frame, but a pause is a run of "
            "one-frame segments. Give that unit one state: HmmSet.left_to_right takes a list with "
            "each unit's number of states"
        )
    return int(silence)


def check_bigram(bigram: Tensor, hmms: HmmSet) -> None:
    size = hmms.num_units + 1
    if not isinstance(bigram, Tensor) or not bigram.is_floating_point():
        raise ValueError(f"bigram must be a floating-point tensor, not {_kind(bigram)}")
    if bigram.shape != (size, size):
        raise ValueError(
            f"bigram must be ({size}, {size}), with a last row for the start and a last column for "
            f"the end, not {tuple(bigram.shape)}"
        )
    if not bigram.is_meta and not (bigram < torch.inf).all():
        raise ValueError("bigram must hold log-weights that are finite or -inf")


def packed_pronunciations(
    pronunciations: Pronunciations, hmms: HmmSet, silence: int | None
) -> list[Tensor]:
    """The parts of a ``Lexicon``."""
    if not isinstance(pronunciations, Sequence) or not pronunciations:
        raise ValueError("pronunciations must be a list with an entry for each label")
    for label, ways in enumerate(pronunciations):
        is_listed = isinstance(ways, Sequence) and all(isinstance(way, Sequence) for way in ways)
        if not (is_listed and ways and all(ways)):
            raise ValueError(
                f"pronunciations[{label}] must be one or more lists of one or more units, such as "
                f"[[3, 1], [3, 2]], not {ways!r}"
            )
        for unit in (unit for way in ways for unit in way):
            if not _is_unit(unit, hmms) or unit == silence:
                raise ValueError(
                    f"pronunciations[{label}] has {unit!r}, but needs units from 0 to "
                    f"{hmms.num_units - 1} other than silence"
                )
    every = [way for ways in pronunciations for way in ways]
    parts = (
        [0, *accumulate(map(len, pronunciations))],
        [0, *accumulate(map(len, every))],
        [int(unit) for way in every for unit in way],
    )
    return [torch.tensor(part, device="cpu") for part in parts]


def checked_weights(emissions: Tensor, hmms: HmmSet, max_duration: int) -> Tensor:
    """Emissions or segment scores, as float32 or float64. Half precision is widened."""
    if not isinstance(emissions, Tensor) or not emissions.is_floating_point():
        raise ValueError(f"emissions must be a floating-point tensor, not {_kind(emissions)}")
    fits = emissions.ndim == 3 and emissions.shape[2] >= hmms.num_pdfs
    if not fits and emissions.shape[2:] != (max_duration, hmms.num_units):
        raise ValueError(
            f"emissions must be (batch, frames, {hmms.num_pdfs}), or segment scores (batch, frames,"
            f" {max_duration}, {hmms.num_units}), not {tuple(emissions.shape)}"
        )
    return emissions if emissions.dtype == torch.float64 else emissions.float()


def checked_indices(name: str, values: Counts | Sequence[Counts], batch: int, axes: int) -> Tensor:
    """Integers with ``axes`` axes, of which the first is the batch."""
    if not isinstance(values, Tensor):
        try:
            values = torch.as_tensor(values, device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be an array of integers: {error}") from None
    inexact = values.is_floating_point() or values.is_complex() or values.dtype == torch.bool
    if inexact and values.numel():
        raise ValueError(f"{name} must be integers, not {values.dtype}")
    if values.ndim != axes or values.shape[0] != batch:
        shape = f"({batch},)" if axes == 1 else f"({batch}, labels), padded,"
        raise ValueError(
            f"{name} must be {shape} for emissions with a batch of {batch} on their first axis, "
            f"not {tuple(values.shape)}"
        )
    return values.long()


def within(name: str, counts: Tensor, most: int, what: str) -> NDArray:
    values = counts.numpy(force=True)
    for entry in ((values < 0) | (values > most)).nonzero()[0]:
        raise ValueError(
            f"{name}[{entry}] is {values[entry]}, but batch entry {entry} has room for "
            f"0 to {most} {what}"
        )
    return np.ascontiguousarray(values)


def checked_targets(
    targets: Tensor, target_lengths: Tensor, grammar: Grammar
) -> tuple[NDArray, NDArray]:
    lengths = within("target_lengths", target_lengths, targets.shape[1], "labels in targets")
    labels, lexicon = targets.numpy(force=True), grammar.lexicon
    count = grammar.num_units if lexicon is None else len(lexicon.entries) - 1
    used = np.arange(labels.shape[1]) < lengths[:, None]
    wrong = (labels < 0) | (labels >= count)
    if lexicon is None and grammar.silence is not None:
        wrong |= labels == grammar.silence
    for entry, position in np.argwhere(wrong & used):
        label = labels[entry, position]
        cause = "that is silence, which targets leave out"
        cause = cause if 0 <= label < count else f"labels go from 0 to {count - 1}"
        raise ValueError(
            f"targets[{entry}, {position}] is {label}, in batch entry {entry}, but {cause}"
        )
    return labels, lengths


def misfit(entry: int, frames: int, labels: int, grammar: Grammar) -> str:
    """Why a target has no path."""
    if grammar.silence is None and not labels:
        cause = "an empty target needs a silence unit"
    elif grammar.silence is None and frames > labels * grammar.max_duration:
        cause = f"a unit lasts at most max_duration={grammar.max_duration} frames, and there is no"
        cause += " silence unit to take the rest"
    else:
        cause = "each unit needs a frame for each state that it passes, within max_duration, and"
        cause += " emissions and a bigram that do not rule it out"
    return (
        f"targets[{entry}] cannot fit its frames: batch entry {entry} has {labels} labels "
        f"(target_lengths) and {frames} frames (lengths), and {cause}"
    )
