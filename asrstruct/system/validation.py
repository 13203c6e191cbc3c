"""Checks that the parts of a loaded system hold together, which raise ``ValueError``.

Compiled code follows their indices unchecked.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.io import limits
from asrstruct.io.schema import checked, fits
from asrstruct.kernels.cpu.ngram import NgramAutomaton
from asrstruct.scorespace.base import Basis
from asrstruct.search.first_pass import FirstPass

if TYPE_CHECKING:
    from asrstruct.search.graph import DecodingGraph

_MOST_FRAMES = 1_000_000  # in a word
_LARGEST_WEIGHT = 1e12
_NGRAM_TYPES = ("int64", "int32", "float32", "int32", "float32", "int32", "float32")


def _require(holds: Any, cause: str) -> None:
    if not holds:
        raise ValueError(cause)


def check_sizes(options: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """Before a model is built: it cannot be larger than the tensors that will fill it."""
    longest = max((max(tensor.shape, default=1) for tensor in tensors.values()), default=0)
    bounds = {"layers": len(tensors), "networks": len(tensors), "width": longest}
    for name, most in (bounds | {"gaussians": longest}).items():
        size = options.get(name) or 0
        # A network of the user's own need not heed these.
        _require(size <= max(most, 4096 if name == "width" else 100), f"{name} cannot be {size}")


def _check_inventory(inventory: Inventory) -> None:
    values = {f.name: getattr(inventory, f.name) for f in fields(inventory) if f.init}
    checked(type(inventory), values)
    pdfs = range(inventory.num_pdfs)
    _require(
        len(inventory.words) == len(inventory.chains)
        and 0 < inventory.silence_pdfs <= len(pdfs)
        and all(chains and all(chains) for chains in inventory.chains)
        and all(pdf in pdfs for chains in inventory.chains for chain in chains for pdf in chain)
        and all(pdf in pdfs for pdf in inventory.parents)
        and (len(inventory.self_loops) == len(pdfs) or type(inventory) is not Inventory)
        and all(0 <= loop < 1 for loop in inventory.self_loops),
        "the words do not fit the HMM states",
    )


def check_basis(basis: Basis) -> None:
    _require(basis.models and {*basis.models} <= {*basis.rules}, "a model or its rule is missing")
    for name, model in basis.models.items():
        _check_inventory(model.inventory)
        _require(len(model.inventory.words) == len(basis.words), f"{name} has other words")
        _require(model.front_end.sample_rate in limits.SAMPLE_RATES, "the sample rate is absurd")
    for rule in basis.rules.values():
        is_finite = all(abs(weight) < _LARGEST_WEIGHT for weight in astuple(rule))
        _require(is_finite and rule.scale > 0, f"{rule} is absurd")
    means, deviations = basis.durations.log_means, basis.durations.log_deviations or ()
    _require(
        0 < basis.durations.longest <= _MOST_FRAMES
        and len(means) == len(deviations or means) == basis.num_units
        and all(abs(value) < math.log(_MOST_FRAMES) for value in (*means, *deviations)),
        "the durations do not fit the words",
    )
    if (ties := basis.ties) is not None:
        holds = ties.members.shape == ties.shares.shape and len(ties.members) == basis.num_units
        _require(holds, "the tied weights do not fit the words")


def check_first_pass(first_pass: FirstPass, graph: DecodingGraph | None, base: Inventory) -> None:
    _check_inventory(first_pass.inventory)
    _require(
        first_pass.pruning.starts_per_frame < math.inf
        and fits(first_pass.longest, int)
        and 0 < first_pass.longest <= _MOST_FRAMES
        and fits(lexicon := first_pass.pronunciations, dict[str, list[list[str]]])
        and all(lexicon.get(word) and all(lexicon[word]) for word in first_pass.inventory.words)
        and (graph is None or graph.labels.pdfs.max() < base.num_pdfs),
        "the first pass does not fit the acoustic model",
    )
    tokens, costs = first_pass.tokens, first_pass.costs
    _require(
        tokens is None or len(tokens.columns) == base.num_pdfs, "the tokens do not fit the model"
    )
    _require(
        costs is None
        or (
            (tokens or first_pass.speller.is_by_letters)
            and all(abs(cost) < _LARGEST_WEIGHT for cost in astuple(costs))
        ),
        "an open vocabulary needs the model's tokens or letters, and finite costs",
    )


def checked_automaton(tensors: Mapping[str, Tensor], num_words: int) -> NgramAutomaton:
    lm = NgramAutomaton(**{k: int(v) if k == "start" else v.numpy() for k, v in tensors.items()})  # type: ignore[arg-type]
    states, arcs = len(lm.endings), len(lm.words)
    _require(
        all(x.ndim == 1 and x.dtype == kind for x, kind in zip(lm[1:], _NGRAM_TYPES, strict=True))
        and len(lm.offsets) - 1 == len(lm.backoffs) == len(lm.shorter) == states > lm.start >= 0
        and len(lm.log_probs) == len(lm.successors) == lm.offsets[-1] == arcs
        and lm.offsets[:2].tolist() == [0, num_words]
        and (np.diff(lm.offsets) >= 0).all()
        and ((lm.words >= 0) & (lm.words < num_words)).all()
        and ((lm.successors >= 0) & (lm.successors < states)).all()
        and ((lm.shorter >= 0) & (lm.shorter < np.arange(states).clip(min=1))).all(),
        "the n-gram model does not hold together",
    )
    return lm
