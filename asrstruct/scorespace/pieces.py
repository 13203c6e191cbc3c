"""Some utterances of a batch's evidence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor

from asrstruct.scorespace.evidence import SEARCH, Evidence
from asrstruct.spaces.pieces import piece_of
from asrstruct.spaces.segment_lattice import SegmentLattice

# What a search leaves in ``Evidence.known``. All else there can be computed again for a piece.
OF_SEGMENTS, OF_UTTERANCES = ("/likelihoods", f"{SEARCH}/posteriors"), f"{SEARCH}/troubles"


def known_of_piece(known: Mapping[str, Tensor], origins: Tensor, rows: slice) -> dict[str, Tensor]:
    """For these ``rows`` of a batch, whose segments were at ``origins``."""
    kept = {name: x[origins] for name, x in known.items() if name.endswith(OF_SEGMENTS)}
    return kept | {name: x[rows] for name, x in known.items() if name.endswith(OF_UTTERANCES)}


def each_utterance(evidence: Evidence) -> list[Evidence]:
    """A batch of one for each utterance of a lattice."""
    space = evidence.space
    assert isinstance(space, SegmentLattice)

    def alone(rows: slice) -> Evidence:
        lattice, origins = piece_of(space, rows)
        return replace(
            evidence,
            space=lattice,
            features={name: x[rows] for name, x in evidence.features.items()},
            held_out_models={name: x[rows] for name, x in evidence.held_out_models.items()},
            known=known_of_piece(evidence.known, origins, rows),
            _emissions={name: x[rows] for name, x in evidence._emissions.items()},
            unseen_text=evidence.unseen_text[rows],
            groups=evidence.groups[rows],
            speech=evidence.speech[rows],
            speakers=None,
        )

    if (count := len(space.lengths)) == 1:
        return [evidence]
    if (key := "each utterance") not in evidence.shared:
        evidence.shared[key] = [alone(slice(row, row + 1)) for row in range(count)]
    return evidence.shared[key]
