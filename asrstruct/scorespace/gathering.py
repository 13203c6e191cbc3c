"""From features to the hypotheses that a head chooses among."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.lattice.pruning import prune
from asrstruct.scorespace.evidence import Evidence, StandIns
from asrstruct.scorespace.feature import Basis
from asrstruct.search.rule_scores import apply_rule
from asrstruct.search.settings import Pruning
from asrstruct.segmental.dense_space import DenseSpace

_MOST_SEGMENTS = 1 << 29


def most_frames(basis: Basis) -> int:
    """The longest utterance whose segment scores fit in 2 GiB."""
    return _MOST_SEGMENTS // (basis.durations.longest * basis.num_units)


def gather_evidence(
    basis: Basis,
    pruning: Pruning | None,
    features: Mapping[str, Tensor],
    lengths: Tensor,
    lm: Tensor,
    transcripts: Sequence[Sequence[int]] | None = None,
    stand_ins: StandIns | None = None,
) -> Evidence:
    """All segmentations of a batch or, with ``pruning``, those that the base HMM finds likely.

    ``lm`` is one bigram matrix, or one for each utterance.
    """
    frames = features[basis.base].shape[1]
    if frames > most_frames(basis):
        raise InputError(
            f"{frames} frames are too many to search at once; this model takes up to "
            f"{most_frames(basis)}. Cut the recording into utterances"
        )
    dense = DenseSpace.over(lengths, frames, basis.durations.longest, lm, transcripts)
    evidence = Evidence(dense, features, basis.models, stand_ins or {})
    if pruning is None:
        return evidence
    with torch.no_grad():
        likelihoods = evidence.likelihoods(basis.base)
    weighted = apply_rule(dense, likelihoods, basis.rules[basis.base])
    lattice = prune(weighted, pruning.beam, pruning.slack, pruning.starts_per_frame)
    evidence = replace(evidence, space=lattice, known={})
    evidence.remember(basis.base, "likelihoods", lambda: likelihoods[tuple(lattice.segments)])
    return evidence
