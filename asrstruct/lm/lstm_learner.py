"""The LSTM language model as it is trained: on words made of their spelling, with dropout and a
sampled softmax."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import cross_entropy, embedding_bag

from asrstruct.kernels.transfers import moved
from asrstruct.lm.lstm import LstmLm
from asrstruct.text.case import caseless

_PREFIXES, _SUFFIXES = (3, 4, 5, 6, 8), (1, 2, 3, 4)
_LEAST_SHARERS = 2  # words with an affix, for it to have an embedding
_LEAST_COUNT = 3  # of a word, for it to have an embedding of its own
_DISCOUNT = 0.4  # from a count, to what new text would hold
_SAMPLES, _FLATTENING = 600, 0.75


def word_parts(words: Sequence[str], counts: Sequence[int]) -> tuple[Tensor, Tensor]:
    """``members`` and ``shares`` (words, most parts): the vectors that each embedding sums.

    The first is the word's own, if it is frequent. The others stand for the order of magnitude of
    its count, and for the prefixes and suffixes that it has in common with other words.
    """
    affixes = [
        [f"{word[:n]}-" for n in _PREFIXES if len(word) >= n]
        + [f"-{word[-n:]}" for n in _SUFFIXES if len(word) > n]
        for word in map(caseless, words)
    ]
    sharers = Counter(affix for found in affixes for affix in found)
    numbers: dict[object, int] = {}
    members, shares, most = [], [], 1 + len(_PREFIXES) + len(_SUFFIXES)
    for word, (found, count) in enumerate(zip(affixes, counts, strict=True)):
        parts = [("count", count.bit_length()), *(x for x in found if sharers[x] >= _LEAST_SHARERS)]
        first, padding = count >= _LEAST_COUNT, [0] * (most - len(parts))
        rows = [numbers.setdefault(x, len(numbers)) for x in (word if first else parts[0], *parts)]
        members.append(rows + padding)
        shares.append([float(first), *[len(parts) ** -0.5] * len(parts), *padding])
    return torch.tensor(members), torch.tensor(shares)


def _mask(rate: float, *shape: int) -> Tensor:
    return (torch.rand(shape) >= rate) / (1 - rate)


class LstmLearner(nn.Module):
    """``counts`` (words + 2,) are the text's, in the order of ``LstmLm.embeddings``."""

    members: Tensor
    shares: Tensor
    biases: Tensor

    def __init__(self, words: Sequence[str], counts: Tensor, width: int, dropout: float) -> None:
        super().__init__()
        members, shares = word_parts([*words, "", ""], counts.tolist())
        expected = (counts - _DISCOUNT).clamp(min=_DISCOUNT)
        expected[-2] = 0.0
        self._dropout, self._unigram = dropout, expected / expected.sum()
        flattened = self._unigram**_FLATTENING
        self._sampled = (_SAMPLES * flattened / flattened.sum()).clamp(max=1)
        for name, value in {"members": members, "shares": shares}.items():
            self.register_buffer(name, value, persistent=False)
        self.register_buffer("biases", self._unigram.log(), persistent=False)
        self.parts = nn.Parameter(0.05 * torch.randn(int(members.max()) + 1, width))
        self.lstm = nn.LSTM(width, width)
        self.projection = nn.Linear(2 * width, width)

    def _embeddings(self, rows: Tensor) -> Tensor:
        shares = self.shares[rows]
        used = shares != 0
        members, sizes = self.members[rows][used], used.sum(1)
        starts, weights = sizes.cumsum(0) - sizes, shares[used]
        return embedding_bag(members, self.parts, starts, mode="sum", per_sample_weights=weights)

    def loss(self, sentences: Tensor, lengths: Tensor, share: slice = slice(None)) -> Tensor:
        """The term of a ``share`` of the sentences, in the batch's mean cross-entropy.

        ``sentences`` (time, batch), on the CPU, start with a boundary, and ``lengths`` count the
        tokens after it. The softmax is over the batch's words and a sample of the others, each
        divided by its chance of being there. What is drawn does not depend on the share.
        """
        (steps, batch), width, rate = sentences.shape, self.parts.shape[1], self._dropout
        device, other = self.parts.device, len(self.biases) - 2
        counted = (torch.arange(1, steps)[:, None] <= lengths) & (sentences[1:] != other)
        total = int(counted.sum())
        chosen = torch.rand(len(self.biases)) < self._sampled
        chosen[sentences.flatten()] = True
        rows, columns = chosen.nonzero()[:, 0], (chosen.cumsum(0) - 1)[sentences[:, share]]
        absent = (-self._sampled[rows]).log1p() + total * (-self._unigram[rows]).log1p()
        chances = (-absent.expm1()).clamp(min=1e-20)
        masks = (
            _mask(rate / 4, steps - 1, batch, 1) * _mask(rate, 1, batch, width),
            _mask(rate, 1, batch, width),
        )
        recurrent: Tensor = self.lstm.get_parameter("weight_hh_l0")
        recurrent = recurrent * moved(_mask(rate, 4 * width, width), device)
        if not len(places := counted[:, share].flatten().nonzero()[:, 0]):
            return 0 * recurrent.sum()
        on_inputs, on_hidden = (moved(mask[:, share], device) for mask in masks)
        rows, columns, places, log_chances = moved((rows, columns, places, chances.log()), device)

        table = self._embeddings(rows)
        inputs = nn.functional.embedding(columns[:-1], table) * on_inputs
        hidden = functional_call(self.lstm, {"weight_hh_l0": recurrent}, inputs)[0] * on_hidden
        joined = torch.cat([hidden, inputs], 2).flatten(0, 1).index_select(0, places)
        biases = self.biases[rows] - log_chances
        logits = torch.addmm(biases, self.projection(joined), table.T)
        return cross_entropy(logits, columns[1:].flatten()[places], reduction="sum") / total

    @torch.no_grad()
    def finished(self) -> LstmLm:
        """The model, with each word's embedding summed once and for all."""
        tensors = {name: x for name, x in self.state_dict().items() if name != "parts"}
        every = torch.arange(len(self.biases), device=self.parts.device)
        tensors |= {"embeddings": self._embeddings(every), "biases": self.biases}
        return LstmLm.restored(tensors, "")
