"""The losses as one operator of ``torch.library``, which the compiler keeps whole.

It finds each utterance's gradient along with its loss, and the backward pass only scales that.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.criterion import Criterion
from asrstruct.criteria.margin import Margin
from asrstruct.criteria.mbr import Mbr
from asrstruct.kernels.dispatch import runs_numba
from asrstruct.kernels.eager import eager
from asrstruct.kernels.structures import Topology
from asrstruct.nn.arguments import checked_targets, misfit, within
from asrstruct.nn.grammar import Grammar, regular
from asrstruct.nn.targets import Lexicon, target_graphs
from asrstruct.spaces.dense import DenseSpace
from asrstruct.spaces.pruning import prune
from asrstruct.spaces.segment_lattice import SegmentLattice

_CRITERIA: dict[str, type[Criterion]] = {"Cml": Cml, "Margin": Margin, "Mbr": Mbr}
# Narrower than a recipe's, which takes some sixty times as long to mark on phones.
_LATTICE = {"beam": 10.0, "slack": 0.5, "starts_per_frame": 1.0}


def described(criterion: Criterion) -> str:
    """An operator's arguments are tensors, numbers and strings, so a criterion goes as JSON."""
    return json.dumps([type(criterion).__name__, asdict(criterion)])


def grammar_of(tables: list[Tensor], max_duration: int, silence: int | None) -> Grammar:
    """From the tensors of a ``Topology``, followed by those of a ``Lexicon`` if there is one."""
    count = len(Topology._fields)
    lexicon = Lexicon(*(part.numpy() for part in tables[count:])) if tables[count:] else None
    return Grammar(Topology(*tables[:count]), max_duration, silence, lexicon)


def _likely_paths(space: DenseSpace) -> SegmentLattice:
    """A lattice on which exact errors can be marked, with the gradients kept."""
    lattice = prune(space, **_LATTICE)
    scores, lm = space.scores[tuple(lattice.segments)], space.lm[tuple(lattice.pairs)]
    return replace(lattice, scores=scores, lm=lm)


class _Batch:
    """The operator's arguments, but for the weights, once their values have been checked."""

    def __init__(
        self,
        frames: int,
        targets: Tensor,
        lengths: Tensor,
        target_lengths: Tensor,
        tables: list[Tensor],
        max_duration: int,
        silence: int | None,
        criterion: str,
    ) -> None:
        self.grammar = grammar_of(tables, max_duration, silence)
        self.lengths = within("lengths", lengths, frames, "frames in emissions")
        self.labels, self.counts = checked_targets(targets, target_lengths, self.grammar)
        name, settings = json.loads(criterion)
        self.criterion = _CRITERIA[name](**settings)

    def fuses(self, weights: Tensor, bigram: Tensor | None) -> bool:
        is_plain_cml = isinstance(self.criterion, Cml) and not self.criterion.boost
        return is_plain_cml and runs_numba(weights) and self.grammar.can_fuse(weights, bigram)

    def losses(
        self, rows: slice, weights: Tensor, bigram: Tensor | None, fused: bool
    ) -> tuple[Tensor, Tensor]:
        """The losses of these rows, and which of them are zero for want of a path."""
        grammar, lengths = self.grammar, self.lengths[rows]
        graphs = target_graphs(
            self.labels[rows], self.counts[rows], grammar.num_units, grammar.lexicon
        )
        frames = torch.from_numpy(lengths).to(weights.device)
        if fused:
            reference = grammar.fused_total(weights, frames, bigram, graphs)
            losses = grammar.fused_total(weights, frames, bigram, None) - reference
            return losses.masked_fill(unfit := reference == -torch.inf, 0.0), unfit
        weights, undefined = regular(weights, lengths)
        dense = grammar.space(weights, frames, bigram, graphs)
        space = _likely_paths(dense) if self.criterion.exact_level else dense
        losses, unfit, _ = self.criterion.assess(space)
        return losses.masked_fill(undefined, torch.nan), unfit & ~undefined

    def refuse(self, unfit: NDArray) -> None:
        for entry in unfit.nonzero()[0].tolist():
            cause = misfit(entry, self.lengths[entry], self.counts[entry], self.grammar)
            raise ValueError(f"{cause}. With zero_infinity=True, it would count as zero")


@contextmanager
def _own_graph(recorded: bool) -> Iterator[None]:
    """Autograd inside an operator, out of reach of the caller's activation checkpointing."""
    hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.set_grad_enabled(recorded), hooks:
        yield


def _empty_results(
    weights: Tensor, bigram: Tensor | None, wanted: list[bool]
) -> tuple[Tensor, Tensor, Tensor]:
    by_pair = (weights.shape[0], *bigram.shape) if bigram is not None and wanted[1] else (0,)
    shapes = ((weights.shape[0],), weights.shape if wanted[0] else (0,), by_pair)
    losses, for_weights, for_bigram = (weights.new_empty(shape) for shape in shapes)
    return losses, for_weights, for_bigram


def _scaled(gradients: Tensor, seed: Tensor) -> Tensor:
    return gradients * seed.view(-1, *[1] * (gradients.ndim - 1))


@eager
def _evaluate(
    weights: Tensor, bigram: Tensor | None, batch: _Batch, zero_infinity: bool, wanted: list[bool]
) -> tuple[Tensor, Tensor, Tensor]:
    losses, *gradients = _empty_results(weights, bigram, wanted)
    unfit = torch.zeros_like(losses, dtype=torch.bool)
    if not len(weights):
        return losses, gradients[0], gradients[1]
    fused = batch.fuses(weights, bigram)
    for rows in [slice(None)] if fused else batch.grammar.groups(weights, batch.labels.shape[1]):
        with _own_graph(any(wanted)):
            some = weights[rows].detach().requires_grad_(wanted[0])
            pairs = None if bigram is None else bigram.expand(len(some), -1, -1)
            pairs = None if pairs is None else pairs.detach().requires_grad_(wanted[1])
            values, unfit_here = batch.losses(rows, some, pairs, fused)
            leaves = [x for x in (some, pairs) if x is not None and x.requires_grad]
            found = torch.autograd.grad(values.sum(), leaves) if leaves else ()
        losses[rows], unfit[rows] = values.detach(), unfit_here
        # A loss that is NaN gets a gradient that is, so that a gradient scaler skips the step.
        spoiled = losses[rows] * 0 + 1
        for whole, part in zip((g for g in gradients if g.ndim > 1), found, strict=True):
            torch.mul(part, spoiled.view(-1, *[1] * (part.ndim - 1)), out=whole[rows])
    if not zero_infinity:
        batch.refuse(unfit.numpy(force=True))
    return losses, gradients[0], gradients[1]


# Written out, since torch 2.5 cannot infer it from these annotations.
_SCHEMA = (
    "(Tensor weights, Tensor? bigram, Tensor targets, Tensor lengths, Tensor target_lengths, "
    "Tensor[] tables, SymInt max_duration, SymInt? silence, str criterion, bool zero_infinity, "
    "bool[] wanted) -> (Tensor, Tensor, Tensor)"
)


@torch.library.custom_op("asrstruct::segmental_loss", mutates_args=(), schema=_SCHEMA)
def segmental_loss(
    weights: Tensor,
    bigram: Tensor | None,
    targets: Tensor,
    lengths: Tensor,
    target_lengths: Tensor,
    tables: list[Tensor],
    max_duration: int,
    silence: int | None,
    criterion: str,
    zero_infinity: bool,
    wanted: list[bool],
) -> tuple[Tensor, Tensor, Tensor]:
    """(batch,) losses, with each one's gradients for ``weights`` and ``bigram`` if ``wanted``."""
    settings = (targets, lengths, target_lengths, tables, max_duration, silence, criterion)
    return _evaluate(weights, bigram, _Batch(weights.shape[1], *settings), zero_infinity, wanted)


@segmental_loss.register_fake
def _(weights: Tensor, bigram: Tensor | None, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    return _empty_results(weights, bigram, rest[-1])


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*output[1:], *inputs[:5], *inputs[5])
    ctx.settings, ctx.wanted = inputs[6:9], inputs[10]


@eager
def _recorded_gradients(ctx: Any, seed: Tensor) -> list[Tensor | None]:
    """For second derivatives: the unfused kernels have them, for the whole batch at once."""
    _, _, weights, bigram, targets, lengths, counts, *tables = ctx.saved_tensors
    batch = _Batch(weights.shape[1], targets, lengths, counts, tables, *ctx.settings)
    pairs = None if bigram is None else bigram.expand(len(weights), -1, -1)
    losses = batch.losses(slice(None), weights, pairs, False)[0].to(seed.dtype)
    leaves = [x for x, wanted in zip((weights, bigram), ctx.wanted, strict=True) if wanted]
    found = iter(torch.autograd.grad(losses, leaves, seed, create_graph=True))
    return [next(found) if wanted else None for wanted in ctx.wanted]


def _backward(ctx: Any, seed: Tensor | None, *_: object) -> tuple[Any, ...]:
    for_weights, for_bigram, *inputs = ctx.saved_tensors
    if seed is None:
        gradients: list[Tensor | None] = [None, None]
    elif torch.is_grad_enabled():
        gradients = _recorded_gradients(ctx, seed)
    else:
        gradients = [
            _scaled(for_weights, seed) if ctx.wanted[0] else None,
            _scaled(for_bigram, seed).sum(0) if ctx.wanted[1] else None,
        ]
    return *gradients, None, None, None, [None] * len(inputs[5:]), *[None] * 5


segmental_loss.register_autograd(_backward, setup_context=_keep)
