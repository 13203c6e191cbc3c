"""Forward-backward over transcribed utterances, which is the E-step of a GMM-HMM."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag
from torch.nn.utils.rnn import pad_sequence

from asrstruct.acoustic.gmm import Gmm, mixture_sum
from asrstruct.acoustic.inventory import Inventory
from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Topology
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
    topology = Topology(*(tensor.to(emissions.device) for tensor in pack(hmms)))
    totals, occupancies, _ = body("alignment", emissions).align(emissions, topology, lengths)
    return [
        torch.tensor(hmm.pdfs)[states[:length].argmax(1).cpu()] if total > -math.inf else None
        for hmm, states, length, total in zip(hmms, occupancies, lengths, totals, strict=True)
    ]


class Aligned(NamedTuple):
    """What one batch says about the model. Utterances with no path have zero counts.

    ``statistics`` (batch, gaussians, used pdfs, 1 + 2 * dim) is for ``TranscriptBatch.pdfs``.
    ``transitions`` (2, pdfs) counts how often each pdf's states were stayed in, and occupied.
    """

    totals: Tensor
    occupancies: Tensor
    statistics: Tensor
    transitions: Tensor


def _gathered(frames: Tensor, components: Tensor, occupancies: Tensor) -> Tensor:
    """(batch, gaussians, pdfs, size): each Gaussian's share of ``frames`` (batch, frames, size).

    Few of the ``occupancies`` (batch, frames, pdfs) are above zero, and only those are visited.
    """
    batch, length, gaussians, pdfs = components.shape
    rows, places, times = occupancies.mT.nonzero().T
    shares = components[rows, times, :, places].softmax(1) * occupancies[rows, times, places, None]
    counts = torch.bincount(rows * pdfs + places, minlength=batch * pdfs).repeat(gaussians)
    sums = embedding_bag(
        (rows * length + times).repeat(gaussians),
        frames.flatten(0, 1),
        counts.cumsum(0) - counts,
        mode="sum",
        per_sample_weights=shares.T.flatten(),
    )
    return sums.unflatten(0, (gaussians, batch, pdfs)).transpose(0, 1)


class TranscriptBatch:
    """The HMMs of a batch of transcripts. Only the pdfs that they use are evaluated."""

    def __init__(
        self, inventory: Inventory, transcripts: Sequence[Sequence[int]], device: torch.device
    ) -> None:
        def padded(rows: Sequence[Sequence[int]]) -> Tensor:
            return pad_sequence([torch.tensor(row) for row in rows], batch_first=True).to(device)

        hmms, positions = zip(*map(inventory.transcript_hmm, transcripts), strict=True)
        self.transcripts = transcripts
        self._topology = Topology(*(tensor.to(device) for tensor in pack(hmms)))
        self._silence_pdfs = inventory.silence_pdfs
        self._positions = padded(positions)
        self._state_pdfs = padded([hmm.pdfs for hmm in hmms])
        used = [sorted({*hmm.pdfs, *(inventory.parents[p] for p in hmm.pdfs)}) for hmm in hmms]
        places = [{pdf: place for place, pdf in enumerate(row)} for row in used]
        own = [[at[pdf] for pdf in hmm.pdfs] for hmm, at in zip(hmms, places, strict=True)]
        self.pdfs, self._own = padded(used), padded(own)
        self._parents = padded(
            [
                [at[inventory.parents[p]] for p in hmm.pdfs]
                for hmm, at in zip(hmms, places, strict=True)
            ]
        )
        self._flat_own = torch.tensor([place for row in own for place in row], device=device)

    def _weighted(self, self_loops: Tensor) -> Topology:
        """The HMMs with the model's present transition probabilities."""
        hmms = self._topology
        silent = hmms.pdfs < self._silence_pdfs
        stay, leave = (
            weights[hmms.pdfs].masked_fill(silent, -math.log(self._silence_pdfs))
            for weights in (self_loops.log(), (-self_loops).log1p())
        )
        return hmms._replace(
            pdfs=self._flat_own,
            final=torch.where(hmms.final > -torch.inf, leave, hmms.final),
            weights=torch.where(
                hmms.sources == hmms.targets, stay[hmms.sources], leave[hmms.sources]
            ),
        )

    def align(self, model: Gmm, coefficients: Tensor, features: Tensor, lengths: Tensor) -> Aligned:
        """Run forward-backward. ``coefficients`` are the model's, computed once for all batches."""
        frames = model.statistics(features)
        shape = (len(coefficients), self.pdfs.shape[1])
        local = coefficients[:, self.pdfs].transpose(0, 1).flatten(1, 2)
        components = (frames @ local.mT).unflatten(2, shape)
        emissions = mixture_sum(components, 2)
        self_loops = features.new_tensor(model.inventory.self_loops, dtype=torch.float64)
        hmms = self._weighted(self_loops)
        totals, occupancies, arcs = body("alignment", emissions).align(emissions, hmms, lengths)

        on_pdfs = torch.zeros_like(emissions)
        on_pdfs.scatter_add_(2, self._own[:, None].expand_as(occupancies), occupancies)
        shared = occupancies * (self._parents != self._own)[:, None]
        on_pdfs.scatter_add_(2, self._parents[:, None].expand_as(occupancies), shared)
        statistics = _gathered(frames, components, on_pdfs)

        transitions = self_loops.new_zeros(2, len(self_loops))
        stays = arcs * (hmms.sources == hmms.targets)
        transitions[0].index_add_(0, self._topology.pdfs[hmms.sources], stays)
        transitions[1].index_add_(
            0, self._state_pdfs.flatten(), occupancies.sum(1).flatten().double()
        )
        return Aligned(totals, occupancies, statistics, transitions)

    def best_pdfs(self, aligned: Aligned) -> Tensor:
        """(batch, frames): the pdf of each frame's likeliest state."""
        return self._state_pdfs.gather(1, aligned.occupancies.argmax(2))

    def durations(self, aligned: Aligned) -> list[tuple[int, float]]:
        """(word, expected frames) for each word of each utterance that has a path."""
        frames = aligned.occupancies.sum(1)
        by_position = torch.zeros_like(frames).scatter_add_(1, self._positions, frames)
        rows = zip(self.transcripts, by_position.tolist(), aligned.totals.tolist(), strict=True)
        return [
            pair
            for words, row, total in rows
            if total > -math.inf
            for pair in zip(words, row, strict=False)
        ]
