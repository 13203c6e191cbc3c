"""The one interface of what turns features into the hypotheses that a head chooses among."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.acoustic.model import AcousticModel
from asrstruct.errors import InputError
from asrstruct.lattice.lattice import Lattice
from asrstruct.scorespace.base import Basis
from asrstruct.scorespace.evidence import Evidence, HeldOutModels
from asrstruct.search.decision_rule import apply_rule
from asrstruct.search.settings import Pruning
from asrstruct.spaces.contexts import with_contexts
from asrstruct.spaces.pruning import as_lattice
from asrstruct.text.hotwords import Hotword

Transcripts = Sequence[Sequence[Any]]
"""Of words by their numbers or, where a searcher ``spells`` a new one, as text."""


class Searcher(ABC):
    """Subclasses are dataclasses. One that ``is_dense`` keeps every segmentation."""

    is_dense = False

    @abstractmethod
    def search(
        self,
        basis: Basis,
        features: Mapping[str, Tensor],
        lengths: Tensor,
        transcripts: Transcripts | None = None,
        held_out_models: HeldOutModels | None = None,
    ) -> Evidence:
        """A batch's hypotheses. With ``transcripts``, these hold their references too."""

    def vocabulary(self, basis: Basis) -> Sequence[str]:
        """What hypotheses are made of. They are ``basis.words``, unless those are phones."""
        return basis.words

    @abstractmethod
    def word_pronunciations(self) -> WordPronunciations | None: ...

    def inventory(self, model: AcousticModel) -> Inventory:
        """The units whose segments a user may name."""
        return model.inventory

    def spells(self, word: str) -> bool:
        """Whether a transcript may hold this word, though the vocabulary lacks it."""
        return False

    def with_lattice(self, given: Lattice | None) -> Searcher:
        """For one utterance, of which another recogniser may have drawn a lattice."""
        if given is not None:
            raise InputError("this model has no first pass for a lattice to take the place of")
        return self

    def with_hotwords(self, basis: Basis, hotwords: Sequence[Hotword]) -> Searcher:
        """One that favours these, in place of any before. Any that cannot be spelled is skipped,
        with a warning."""
        if hotwords:
            raise InputError("hotwords need a model with a first pass; train with space=lattice")
        return self

    def why_not_adaptable(self) -> str | None:
        """What keeps ``asrstruct adapt`` from training a head on these hypotheses."""
        return None

    @abstractmethod
    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Its entries in a model's description, and its tensors."""

    def save(self, folder: Path) -> None:  # noqa: B027
        """Write any further files into the model's folder."""


def across_words(evidence: Evidence, basis: Basis, pruning: Pruning) -> Evidence:
    """The evidence with each segment split by its neighbours, if any model cares for those."""
    if basis.edges is None:
        return evidence
    edges = basis.on(evidence).edges
    assert edges is not None
    with torch.no_grad():
        likelihoods = evidence.likelihoods(basis.base)
    weighted = apply_rule(evidence.space, likelihoods, basis.rules[basis.base])
    lattice, origins = with_contexts(as_lattice(weighted), edges, pruning.beam)
    evidence = replace(evidence, space=replace(lattice, pair_scores=0.0), known={})
    if not isinstance(basis.models[basis.base].inventory, TriphoneInventory):
        evidence.remember(basis.base, "likelihoods", lambda: likelihoods[origins])
    return evidence
