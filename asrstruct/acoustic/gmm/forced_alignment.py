"""Exact forward-backward over transcribed utterances, under the emissions of any model."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.kernels.dispatch import body
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.segmental.hmm_set import pack


def word_durations(
    inventory: Inventory, words: Sequence[int], emissions: Tensor
) -> list[float] | None:
    """Each word's expected frames of ``emissions`` (frames, pdfs); None if no path fits."""
    if not len(emissions):
        return None if words else []
    hmm, positions = inventory.transcript_hmm(words)
    kernel, lengths = body("alignment", emissions), torch.tensor([len(emissions)])
    totals, occupancies, _ = kernel.align(emissions[None], pack([hmm]), lengths)
    frames = torch.bincount(torch.tensor(positions), occupancies[0].sum(0), len(words) + 1)
    return frames[:-1].tolist() if totals[0] > -math.inf else None


def likeliest_pdfs(
    inventory: Inventory, transcripts: Sequence[Sequence[int]], emissions: Tensor, lengths: Tensor
) -> list[Tensor | None]:
    """Each utterance's pdfs (frames,) under ``emissions`` (batch, frames, pdfs), if a path fits."""
    hmms = [inventory.transcript_hmm(words)[0] for words in transcripts]
    topology = moved(pack(hmms), emissions.device)
    totals, occupancies, _ = body("alignment", emissions).align(emissions, topology, lengths)
    found = moved((occupancies.argmax(2), lengths, totals), CPU)
    return [
        torch.tensor(hmm.pdfs)[states[:length]] if total > -math.inf else None
        for hmm, states, length, total in zip(hmms, *found, strict=True)
    ]
