"""The log-probabilities of many token sequences under a decoder, which may share their prefixes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from asrstruct.kernels.transfers import CPU, moved

Tokens = tuple[int, ...]
Decoder = Callable[[Tensor, Tensor | None, Tensor | None], Tensor]
"""Logits (batch, places, vocabulary), of tokens (batch, places) and maybe of their positions and
an additive attention mask (1, 1, places, places)."""

_MOST_PLACES = 256  # in one pass; each has a logit for every token


def _summed(
    logits: Tensor, places: Sequence[Sequence[int]], sequences: Sequence[Tokens], ends: Tokens
) -> list[float]:
    """``logits`` is (places, vocabulary). Each sequence's last ``places`` predict as many of its
    last tokens less one, and then its end."""
    steps = [
        (number, place, token)
        for number, (own, tokens) in enumerate(zip(places, sequences, strict=True))
        for place, token in zip(own[:-1], tokens[len(tokens) - len(own) + 1 :], strict=True)
    ]
    indices = (torch.tensor(steps, dtype=torch.long).view(-1, 3).T, torch.tensor(ends))
    (owners, rows, columns), closing = moved(indices, logits.device)
    log_probs, last = logits.log_softmax(1), closing.new_tensor([own[-1] for own in places])
    totals = log_probs[last[:, None], closing].logsumexp(1).double()
    return moved(totals.index_add(0, owners, log_probs[rows, columns].double()), CPU).tolist()


def in_rows(
    decoder: Decoder, prompt: Tokens, sequences: Sequence[Tokens], ends: Tokens
) -> list[float]:
    """The log-probability of each sequence, and then any of ``ends``, after the ``prompt``.

    Each sequence has a row of a batch, so this serves any causal decoder.
    """
    width, found = len(prompt) + max(map(len, sequences)), []
    for first in range(0, len(sequences), size := max(_MOST_PLACES // width, 1)):
        part = sequences[first : first + size]
        tokens = torch.tensor([(prompt + own + ends[:1] * width)[:width] for own in part])
        starts = (row * width + len(prompt) - 1 for row in range(len(part)))
        places = [range(a, a + len(own) + 1) for a, own in zip(starts, part, strict=True)]
        found += _summed(decoder(tokens, None, None).flatten(0, 1), places, part, ends)
    return found


def _trees(sequences: Sequence[Tokens]) -> Iterator[tuple[list[Tokens], dict[Tokens, int]]]:
    """Groups of the sequences, each with the places of its distinct prefixes."""
    group, places = list[Tokens](), dict[Tokens, int]()
    for tokens in sorted({*sequences}):
        prefixes = [tokens[: end + 1] for end in range(len(tokens))]
        if group and len(places) + sum(x not in places for x in prefixes) > _MOST_PLACES:
            yield group, places
            group, places = [], {}
        group.append(tokens)
        for prefix in prefixes:
            places.setdefault(prefix, len(places))
    yield group, places


def in_tree(
    decoder: Decoder, prompt: Tokens, sequences: Sequence[Tokens], ends: Tokens
) -> list[float]:
    """As ``in_rows``, but a prefix that sequences share is computed once.

    One row holds the tree of prefixes, and each of its nodes attends only to its ancestors.
    """
    found = dict[Tokens, float]()
    for group, places in _trees([prompt + tokens for tokens in sequences]):
        hidden = 1 - np.eye(len(places), dtype=np.float32)
        for prefix, place in places.items():
            if len(prefix) > 1:
                hidden[place] *= hidden[places[prefix[:-1]]]
        tokens, positions = torch.tensor([(x[-1], len(x) - 1) for x in places]).T[:, None]
        mask = torch.from_numpy(hidden)[None, None] * torch.finfo(torch.float32).min
        paths = [[places[x[:end]] for end in range(len(prompt), len(x) + 1)] for x in group]
        scores = _summed(decoder(tokens, positions, mask)[0], paths, group, ends)
        found |= zip(group, scores, strict=True)
    return [found[prompt + tokens] for tokens in sequences]
