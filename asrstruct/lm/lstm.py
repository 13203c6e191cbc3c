"""A word LSTM language model with tied embeddings, as it scores word histories."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

_LOGITS_AT_ONCE = 1 << 22


class Histories(NamedTuple):
    """A tree of word sequences, (histories,) each. History h is ``parents[h]`` and then
    ``words[h]``. Those of depth 0 are a sentence's start, and have the word -1."""

    parents: NDArray
    words: NDArray
    depths: NDArray


class LstmLm(nn.Module):
    """Row w of ``embeddings`` is word w, as an input and as an output. The last row, -1, is a
    sentence's boundary. The row before that is any other word, which is only ever an input.

    ``key`` tells trained models apart. ``held_out`` names the groups of training utterances whose
    transcripts it has not seen.
    """

    embeddings: Tensor
    biases: Tensor

    def __init__(self, num_words: int, width: int, key: str = "", held_out: Sequence[str] = ()):
        super().__init__()
        self.num_words, self.key, self.held_out = num_words, key, frozenset(held_out)
        self.register_buffer("embeddings", torch.zeros(num_words + 2, width))
        self.register_buffer("biases", torch.zeros(num_words + 2))
        self.lstm = nn.LSTM(width, width)
        self.projection = nn.Linear(2 * width, width)

    @classmethod
    def restored(
        cls, tensors: Mapping[str, Tensor], key: str, held_out: Sequence[str] = ()
    ) -> LstmLm:
        """The model that gave this ``state_dict``."""
        rows, width = tensors["embeddings"].shape
        if rows < 3 or tensors["lstm.weight_hh_l0"].shape != (4 * width, width):
            raise ValueError("the neural language model does not hold together")
        with torch.random.fork_rng(devices=[]):
            model = cls(rows - 2, width, key, held_out)
        model.load_state_dict(tensors)
        return model.eval().requires_grad_(False)

    def _outputs(self, histories: Histories) -> Tensor:
        """(histories, width), by one step of the LSTM for all the histories of each length."""
        order = np.argsort(histories.depths, kind="stable")
        parents, words, rows = (
            torch.from_numpy(x).to(self.biases.device) for x in (*histories[:2], order)
        )
        outputs = self.embeddings.new_empty(len(rows), self.embeddings.shape[1])
        hidden = cells = torch.zeros_like(outputs[:1])
        places, weights = torch.zeros_like(rows), self.lstm.all_weights[0]
        for level in rows.split(np.bincount(histories.depths).tolist()):
            inputs, before = self.embeddings[words[level]], places[parents[level]]
            hidden, cells = torch.lstm_cell(inputs, (hidden[before], cells[before]), *weights)
            outputs[level] = self.projection(torch.cat([hidden, inputs], 1))
            places[level] = torch.arange(len(level), device=level.device)
        return outputs

    @torch.no_grad()
    def log_probs(self, histories: Histories, after: NDArray, words: NDArray) -> Tensor:
        """(words,): the log-probability of each word ``after`` its history.

        Each history costs one step of the LSTM and one softmax, however many words follow it.
        """
        asked, after = np.unique(after, return_inverse=True)
        outputs = self._outputs(histories)[asked]
        size = max(min(_LOGITS_AT_ONCE // len(self.biases), len(outputs)), 1)
        order = np.argsort(after, kind="stable")
        firsts = np.arange(0, len(outputs) + size, size)
        edges = np.searchsorted(after[order], firsts)
        found, table = outputs.new_empty(len(words)), outputs.new_empty(size, len(self.biases))
        for first, low, high in zip(firsts, edges, edges[1:], strict=False):
            rows, some = order[low:high], outputs[first : first + size]
            logits = torch.addmm(self.biases, some, self.embeddings.T, out=table[: len(some)])
            logits -= logits.amax(1, keepdim=True)
            chosen = logits[after[rows] - first, words[rows]]
            found[rows] = chosen - logits.exp_().sum(1).log()[after[rows] - first]
        return found

    def sentence_log_probs(self, sentences: Sequence[Sequence[int]]) -> Tensor:
        """Those of each sentence's words and of its end, in turn. Word ``num_words`` gets -inf."""
        parents, inputs, depths, after = [0], [-1], [0], []
        for sentence in sentences:
            after.append(0)
            for depth, word in enumerate(sentence, 1):
                parents.append(after[-1])
                after.append(len(inputs))
                inputs.append(word)
                depths.append(depth)
        words = np.array([word for sentence in sentences for word in (*sentence, -1)], np.int64)
        histories = Histories(*map(np.array, (parents, inputs, depths)))
        return self.log_probs(histories, np.array(after, np.int64), words)
