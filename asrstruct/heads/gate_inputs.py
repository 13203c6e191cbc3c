"""What a mixture's gate sees of an utterance. None of it needs a transcript."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray

from asrstruct.kernels.dispatch import body
from asrstruct.scorespace.base import Basis
from asrstruct.scorespace.evidence import Evidence
from asrstruct.search.decision_rule import apply_rule
from asrstruct.spaces.segment_lattice import SegmentLattice


def input_sizes(basis: Basis) -> dict[str, int]:
    """The kinds of input, in order, with their sizes."""
    dim = basis.models[basis.base].front_end.dim
    return {"noise": 3 * dim, "scores": 2 * len(basis.models) + 1, "segment": dim}


@torch.no_grad()
def utterance_inputs(basis: Basis, evidence: Evidence, lattice: SegmentLattice) -> NDArray:
    """(batch, noise + scores), from the base HMM's best path in a lattice of the evidence.

    ``noise`` is the mean and deviation of the frames in its pauses, and the mean of those in its
    words; the frames of a compensated model include its noise estimate. ``scores`` is each
    model's log-likelihood for a frame of its pauses and of its words, and its log-posterior for
    a frame.
    """
    likelihoods = {model: evidence.likelihoods(model) for model in basis.models}
    if not isinstance(evidence.space, SegmentLattice):
        likelihoods = {model: x[tuple(lattice.segments)] for model, x in likelihoods.items()}
    plain = lattice.plus_pairs(-torch.as_tensor(lattice.pair_scores))
    first = apply_rule(plain, likelihoods[basis.base], basis.rules[basis.base])
    best = body("dag", first.scores).marginals(first.arc_weights(), first.graph.dag, True)
    items = first.graph.items[best > 0]
    items = items[items < len(first.scores)]
    owners, starts, extents, units = (axis[items].cpu().numpy() for axis in first.segments)
    on_path = torch.stack([x[items] for x in likelihoods.values()], 1).nan_to_num(neginf=0.0)
    scores, doubts = (
        on_path.cpu().numpy(),
        (first.total() - first.total(True)).nan_to_num().tolist(),
    )

    rows, features = [], evidence.features[basis.base].double().cpu().numpy()
    for utterance, length in enumerate(lattice.lengths.tolist()):
        frames, here = features[utterance, : max(length, 1)], owners == utterance
        in_word, is_word = np.zeros(len(frames), bool), here & (units != lattice.num_units - 1)
        for start, extent in zip(starts[is_word], extents[is_word], strict=True):
            in_word[start : start + extent + 1] = True
        pauses, words = (frames[part] if part.any() else frames for part in (~in_word, in_word))
        noise = (pauses.mean(0), pauses.std(0), words.mean(0))
        fits = (scores[here & ~is_word].sum(0) / len(pauses), scores[is_word].sum(0) / len(words))
        rows.append(np.concatenate([*noise, *fits, [-doubts[utterance] / len(frames)]]))
    return np.stack(rows)
