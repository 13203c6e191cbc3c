"""An HTK model set as a GMM whose words keep HTK's transition matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from asrstruct.acoustic.gmm.mmf import HtkHmm, HtkModels, State
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.errors import InputError
from asrstruct.frontend.base import FrontEnd
from asrstruct.segmental.hmm_set import Hmm


def _weighted_starts(
    hmm: Hmm, entries: dict[int, float], exits: dict[int, float]
) -> dict[int, float]:
    """Words are entered at no cost, so a copy of each entry state charges it on being left."""
    copies = {state: len(hmm.pdfs) + number for number, state in enumerate(entries)}
    hmm.pdfs += [hmm.pdfs[state] for state in entries]
    hmm.arcs += [(copies[a], b, x + entries[a]) for a, b, x in hmm.arcs if a in entries]
    exits |= {copies[a]: x + entries[a] for a, x in exits.items() if a in entries}
    return dict.fromkeys(copies.values(), 0.0)


@dataclass(frozen=True)
class HtkInventory(Inventory):
    """``phone_matrices`` names one of ``matrices`` for each phone of each chain.

    A phone takes at least one frame, even if its matrix lets it be skipped.
    """

    matrices: list[list[list[float]]]
    phone_matrices: list[list[list[int]]]

    def _add_word(self, hmm: Hmm, word: int) -> list[tuple[int, int, float]]:
        ends = []
        for chain, indices in zip(self.chains[word], self.phone_matrices[word], strict=True):
            first, exits = len(hmm.pdfs), dict[int, float]()
            hmm.pdfs += chain
            for number, matrix in enumerate(self.matrices[index] for index in indices):
                states = range(len(matrix) - 2)
                steps = [
                    {first + to: math.log(row[to + 1]) for to in states if row[to + 1] > 0}
                    for row in matrix[:-1]
                ]
                if number == 0:
                    entries = steps[0]
                hmm.arcs += [(a, b, x + y) for a, x in exits.items() for b, y in steps[0].items()]
                hmm.arcs += [(first + a, b, x) for a in states for b, x in steps[a + 1].items()]
                exits = {first + a: math.log(p) for a in states if (p := matrix[a + 1][-1]) > 0}
                first += len(states)
            if len(entries) > 1:
                entries = _weighted_starts(hmm, entries, exits)
            ends += [(entry, last, leave) for entry in entries for last, leave in exits.items()]
        return ends

    def phones(self, pronunciations: WordPronunciations) -> tuple[Inventory, list[list[list[int]]]]:
        numbers: dict[tuple[str, int, tuple[int, ...]], int] = {}

        def cut(names: Sequence[str], chain: list[int], ids: list[int]) -> list[int]:
            parts = np.split(chain, np.cumsum([len(self.matrices[m]) - 2 for m in ids])[:-1])
            keys = zip(names, ids, (tuple(part.tolist()) for part in parts), strict=True)
            return [numbers.setdefault(key, len(numbers)) for key in keys]

        words = zip(self.words, self.chains, self.phone_matrices, strict=True)
        lexicon = [[*map(cut, pronunciations[word], chains, ids)] for word, chains, ids in words]
        return replace(
            self,
            words=[name for name, _, _ in numbers],
            chains=[[list(pdfs)] for _, _, pdfs in numbers],
            phone_matrices=[[[matrix]] for _, matrix, _ in numbers],
        ), lexicon


def _in_context(models: HtkModels, phones: Sequence[str], at: int, silence: str) -> HtkHmm | None:
    """The phone's HMM with as much of its context as the set has. Silence lies around the word."""
    left, phone, right = [silence, *phones, silence][at : at + 3]
    before, after = f"{left}-" * (at > 0), f"+{right}" * (at < len(phones) - 1)
    names = (f"{before}{phone}{after}", f"{left}-{phone}+{right}", phone)
    ordered = names if before or after else (names[1], names[0])
    return next((models.hmms[name] for name in ordered if name in models.hmms), None)


def import_models(
    models: HtkModels, pronunciations: WordPronunciations, silence: str, front_end: FrontEnd
) -> Gmm:
    """Each state of the HMM named ``silence`` becomes a pdf of the one-frame silence."""
    if silence not in models.hmms:
        raise InputError(f"the HTK models have no {silence}; name the silence's HMM")
    if front_end.dim != models.dim:
        raise InputError(
            f"the HTK models have {models.dim} values a frame, but their configuration gives "
            f"{front_end.dim}; check NUMCEPS and NUMCHANS"
        )
    pdfs: dict[State, int] = {}
    matrices: dict[tuple[tuple[float, ...], ...], int] = {}

    def numbered(hmms: Sequence[HtkHmm]) -> tuple[list[int], list[int]]:
        rows = (tuple(map(tuple, hmm.transitions.tolist())) for hmm in hmms)
        chain = [pdfs.setdefault(state, len(pdfs)) for hmm in hmms for state in hmm.states]
        return chain, [matrices.setdefault(matrix, len(matrices)) for matrix in rows]

    def of_word(word: str, phones: Sequence[str]) -> tuple[list[int], list[int]]:
        hmms = [_in_context(models, phones, at, silence) for at in range(len(phones))]
        if lacking := [phone for phone, hmm in zip(phones, hmms, strict=True) if hmm is None]:
            raise InputError(f"the HTK models have no HMM for {lacking[0]}, as in {word}")
        return numbered([hmm for hmm in hmms if hmm is not None])

    silence_pdfs = len(set(numbered([models.hmms[silence]])[0]))
    found = [[of_word(word, v) for v in variants] for word, variants in pronunciations.items()]
    chains, indices = ([[v[part] for v in variants] for variants in found] for part in range(2))
    tables = [[list(row) for row in matrix] for matrix in matrices]
    words, parents = [*pronunciations], [*range(len(pdfs))]
    inventory = HtkInventory(words, chains, silence_pdfs, parents, [], tables, indices)

    model = Gmm(inventory, front_end, max(len(state.weights) for state in pdfs))
    model.centre = torch.tensor(np.mean([s.weights @ s.means for s in pdfs], 0)).float()
    variance = np.mean([s.weights @ s.variances for s in pdfs], 0)
    model.deviation = torch.tensor(variance).sqrt().float()
    model.weights.zero_()
    for state, pdf in pdfs.items():
        used = slice(len(state.weights))
        model.weights[used, pdf] = torch.from_numpy(state.weights)
        model.means[used, pdf] = model.standardise(torch.from_numpy(state.means))
        model.variances[used, pdf] = torch.from_numpy(state.variances) / model.deviation.square()
    return model
