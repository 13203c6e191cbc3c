"""A summary of a head's weights, for the report."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from asrstruct.heads.log_linear import LogLinear
from asrstruct.report.findings import Block, Weights

_MOST_WORDS, _MOST_ROWS = 16, 3


def _blocks(head: LogLinear) -> Iterator[tuple[str, Tensor, float | None]]:
    """The name, the weights and the spread of each block that can move."""
    if head.lm_spread:
        yield "language model", head.lm_spread * head.lm_offset, head.lm_spread
    for feature, priors in head.priors.items():
        for block, weights in head.weights(feature).items():
            if priors[block].spread and weights.numel():
                yield f"{feature}/{block}", weights, float(priors[block].spread)
    for name, parameter in head.named_parameters(recurse=False):
        if parameter is not head.lm_offset and parameter.numel():
            yield f"head/{name}", parameter, None


def _short(value: Tensor | float) -> float:
    return float(f"{float(value):.4g}")


@torch.no_grad()
def weights_of(head: LogLinear) -> Weights:
    """Blocks named ``words`` or ``units`` are also given by word, for the words that moved most."""
    basis, blocks, rows = head.basis, [], {}
    words = basis.words if basis.ties is None else [basis.words[w] for w in basis.ties.frequent]
    for name, weights, spread in _blocks(head):
        weights = weights.cpu()
        rms, low, high = map(_short, (weights.square().mean().sqrt(), *weights.aminmax()))
        blocks.append(
            Block(name=name, count=weights.numel(), rms=rms, low=low, high=high, spread=spread)
        )
        table = torch.atleast_2d(weights).flatten(0, -2)
        is_by_word = name.endswith(("words", "units")) and table.shape[1] >= basis.word_weights
        if spread and is_by_word and words and len(table) <= _MOST_ROWS:
            for number, row in enumerate(table[:, : len(words)], 1):
                rows[name if len(table) == 1 else f"{name} {number}"] = spread, row
    moved = sum(((row / s).square() for s, row in rows.values()), torch.zeros(len(words)))
    shown = sorted(moved.argsort(descending=True, stable=True)[:_MOST_WORDS].tolist())
    return Weights(
        blocks=blocks,
        words=[words[word] for word in shown],
        vocabulary=len(basis.words),
        is_tied=basis.ties is not None,
        by_word={name: (s, [*map(_short, row[shown])]) for name, (s, row) in rows.items()},
    )
